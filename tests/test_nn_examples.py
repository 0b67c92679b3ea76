"""The examples of the ring layers."""

import pytest
import torch

pytestmark = pytest.mark.only("torch")


def test_a_ring_network_learns_the_digits_with_a_tenth_of_the_weights():
    import digits

    dense = digits.network(*digits.TWINS["dense"])
    size, accuracy = digits.run("ring", seed=0, epochs=6)
    assert size <= sum(parameter.numel() for parameter in dense.parameters()) / 10
    assert accuracy > 90


def test_a_language_model_changes_only_where_it_is_compressed(tmp_path, capsys):
    import compress_gpt2
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

    words = {word: k for k, word in enumerate(sorted({*compress_gpt2.TEXT.split()}))}
    tokenizer = Tokenizer(models.WordLevel(words, unk_token="the"))
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(tmp_path)
    sizes = {"vocab_size": len(words), "n_positions": 160, "n_embd": 16, "n_layer": 1, "n_head": 2}
    torch.manual_seed(0)
    model = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))
    model.save_pretrained(tmp_path)

    compress_gpt2.main(["--model", str(tmp_path), "--embeddings", "--rtol", "0.001", "0.8"])
    dense, tight, loose = (line.split() for line in capsys.readouterr().out.splitlines()[1:])
    assert (dense[1], dense[-1]) == (f"{model.num_parameters():,}", "100%")
    assert tight[1:] == ["0", "of", "6", *dense[1:]]
    assert loose[1] == "6"
    assert int(loose[4].replace(",", "")) < model.num_parameters() / 2
    assert float(loose[-2]) > 0
