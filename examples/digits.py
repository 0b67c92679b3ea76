"""Train a small network with ring layers on scikit-learn's digits, beside its dense twin.

Needs torch and scikit-learn, which ships the 1,797 images of 8 × 8 pixels. Both networks get the
same split, batches and optimiser. Each seed draws another split.
"""

import argparse
from functools import partial

import torch
from sklearn.datasets import load_digits
from torch import nn

from trring.nn import RingConv2d, RingLinear

TEST_IMAGES, BATCH = 450, 64
# These ranks keep the whole ring network below a tenth of the dense one's parameters.
TWINS = {
    "dense": (nn.Conv2d, nn.Linear),
    "ring": (partial(RingConv2d, ranks=5), partial(RingLinear, ranks=9)),
}


def network(convolution, linear):
    """The first and the last layer are small, and stay dense in both twins."""
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU()),
        *(convolution(16, 32, 3, stride=2, padding=1), nn.ReLU(), nn.Flatten()),
        *(linear(512, 128), nn.ReLU()),
        nn.Linear(128, 10),
    )


def train(model, images, labels, epochs, generator):
    optimiser = torch.optim.AdamW(model.parameters())
    steps = epochs * len(labels.split(BATCH))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=steps)
    for _ in range(epochs):
        for batch in torch.randperm(len(labels), generator=generator).split(BATCH):
            optimiser.zero_grad()
            logits = model(images[batch])
            nn.functional.cross_entropy(logits, labels[batch], label_smoothing=0.1).backward()
            optimiser.step()
            schedule.step()


def run(twin, seed, epochs):
    """Return a network's number of parameters, and its test accuracy in percent."""
    digits = load_digits()
    images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 8 - 1
    labels, generator = torch.tensor(digits.target), torch.Generator().manual_seed(seed)
    order = torch.randperm(len(labels), generator=generator)
    test, rest = order[:TEST_IMAGES], order[TEST_IMAGES:]
    torch.manual_seed(seed)
    model = network(*TWINS[twin])
    train(model, images[rest], labels[rest], epochs, generator)
    with torch.no_grad():
        correct = model(images[test]).argmax(dim=1) == labels[test]
    return sum(p.numel() for p in model.parameters()), 100 * correct.double().mean().item()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--epochs", type=int, default=20)
    options = parser.parse_args()
    for twin in TWINS:
        results = [run(twin, seed, options.epochs) for seed in range(options.seeds)]
        sizes, scores = zip(*results, strict=True)
        mean, each = sum(scores) / len(scores), ", ".join(f"{score:.1f}" for score in scores)
        print(f"{twin:6}{sizes[0]:7,} parameters, test accuracy {mean:.2f}% ({each})", flush=True)


if __name__ == "__main__":
    main()
