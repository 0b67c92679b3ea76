"""Compress a pretrained language model, and print the change in its outputs against its size.

Needs torch and transformers. The default is `distilbert/distilgpt2`, which is downloaded from
huggingface.co. Nothing is fine-tuned, so this shows how little trained weights compress as they
are. The embeddings suffer most, and stay dense unless asked for.
"""

import argparse
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from trring.nn import compress_model

TEXT = (
    "The village lies at the end of a long valley, where the river turns south and runs down to "
    "the sea. For most of the year it is a quiet place. The school has only two teachers, and the "
    "bus comes twice a day. In the summer, however, the streets are full of visitors, who come to "
    "walk in the hills and to swim in the lake. Many of the people who live there work in the "
    "hotels and shops, and they earn most of their money in those three months. Last winter a "
    "storm destroyed the old bridge, and for several weeks the only way to reach the town was by "
    "boat. The government has promised to build a new one, but the work has not yet begun, and "
    "nobody knows how much it will cost or when it will be finished."
)


@torch.no_grad()
def compare(model, original, tokens):
    """Return a model's size, its perplexity, and how far its predictions are from the original's.

    That is the mean Kullback-Leibler divergence, and the share of equal most likely tokens.
    """
    ours, theirs = (m(tokens).logits[0, :-1].log_softmax(dim=1) for m in (model, original))
    perplexity = torch.nn.functional.nll_loss(ours, tokens[0, 1:]).exp().item()
    divergence = (theirs.exp() * (theirs - ours)).sum(dim=1).mean().item()
    agreement = (ours.argmax(dim=1) == theirs.argmax(dim=1)).double().mean().item()
    return sum(p.numel() for p in model.parameters()), perplexity, divergence, agreement


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name or a folder")
    parser.add_argument("--rtol", type=float, nargs="+", default=[0.2, 0.3, 0.4, 0.5])
    parser.add_argument("--embeddings", action="store_true", help="compress the embeddings too")
    parser.add_argument("--text", type=Path, help="a file whose start is the test text")
    parser.add_argument("--layers", action="store_true", help="print each layer's size and error")
    options = parser.parse_args(arguments)
    model = AutoModelForCausalLM.from_pretrained(options.model, dtype=torch.float32).eval()
    text = options.text.read_text("utf-8") if options.text else TEXT
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    tokens = tokenizer(text, return_tensors="pt", truncation=True).input_ids
    embeddings = [name for name, m in model.named_modules() if isinstance(m, torch.nn.Embedding)]

    row = "{:>6}{:>9}{:12,}{:12,.1f}{:12.3f}{:12.0%}".format
    print("  rtol    rings  parameters  perplexity  divergence  same token")
    print(row("dense", "", *compare(model, model, tokens)), flush=True)
    for rtol in options.rtol:
        small, table = compress_model(
            model, rtol=rtol, skip=() if options.embeddings else embeddings
        )
        rings = f"{sum(layer.reason is None for layer in table)} of {len(table)}"
        print(row(rtol, rings, *compare(small, model, tokens)), flush=True)
        if options.layers:
            print(table)


if __name__ == "__main__":
    main()
