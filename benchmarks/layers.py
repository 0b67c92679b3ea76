"""Ring layers against dense ones and tensorly-torch's, forward and backward. Needs tensorly-torch.

All contenders are PyTorch, so they share one process, and take turns so that drift hits all alike.
"""

import argparse
import math
import time
import warnings

import tltorch
import torch

from harness import print_table
from trring.nn import RingConv2d, RingEmbedding, RingLinear

# A contender this many times slower than the fastest is not run again.
FAR_BEHIND = 4


def size(layer):
    return sum(parameter.numel() for parameter in layer.parameters())


def of_equal_size(build, ring):
    """Build the peer's layer at the rank whose number of parameters is nearest the ring's."""
    best, rank = build(1), 2
    while size(best) < size(ring):
        layer, rank = build(rank), rank + 1
        if abs(math.log(size(layer) / size(ring))) > abs(math.log(size(best) / size(ring))):
            break
        best = layer
    return best


def linear(inputs, outputs):
    ring = RingLinear(inputs, outputs)

    def peer(form, implementation):
        options = {"factorization": form, "implementation": implementation}
        return lambda rank: tltorch.FactorizedLinear(*ring.modes[::-1], rank=rank, **options)

    peers = {form: [peer(form, "factorized")] for form in ("blocktt", "cp", "tucker")}
    peers["blocktt"].append(peer("blocktt", "reconstructed"))
    return ring, peers, lambda batch: torch.randn(batch, inputs, requires_grad=True)


def convolution(channels, side, options):
    ring = RingConv2d(channels, channels, 3, padding=1, **options)

    def peer(form, implementation):
        options = {"factorization": form, "implementation": implementation, "bias": True}

        def build(rank):
            rank = (rank, rank, 3, 3) if form == "tucker" else rank
            layer = tltorch.FactorizedConv(
                channels, channels, 3, 2, padding=1, rank=rank, **options
            )
            layer.reset_parameters()
            return layer

        return build

    peers = {
        form: [peer(form, "factorized"), peer(form, "reconstructed")]
        for form in ("tt", "cp", "tucker")
    }
    return ring, peers, lambda batch: torch.randn(batch, channels, side, side, requires_grad=True)


def embedding(rows, columns):
    ring = RingEmbedding(rows, columns)

    def peer(form):
        return lambda rank: tltorch.FactorizedEmbedding(
            rows, columns, factorization=form, rank=rank
        )

    peers = {form: [peer(form)] for form in ("blocktt", "cp", "tucker")}
    return ring, peers, lambda batch: torch.randint(rows, (batch,))


def best_times(layers, x, clock, seconds):
    """Return each layer's least time for a forward and a backward pass."""
    with torch.no_grad():
        gradient = torch.randn_like(layers[0](x))

    def step(layer):
        layer.zero_grad()
        x.grad = None
        start = clock()
        layer(x).backward(gradient)
        return clock() - start

    best = [step(layer) for layer in layers]
    start, rounds = clock(), 0
    while rounds < 3 or clock() - start < seconds:
        for k, layer in enumerate(layers):
            is_slow = best[k] > max(FAR_BEHIND * min(best), seconds / 10)
            if not is_slow or (rounds == 0 and best[k] < seconds):
                best[k] = min(best[k], step(layer))
        rounds += 1
    return best


def compare(title, case, batches, clock, seconds):
    ring, builders, draw = case
    peers = [(form, of_equal_size(b, ring)) for form, builds in builders.items() for b in builds]
    dense, sizes = ring.to_module(), {form: size(layer) for form, layer in peers}
    print(f"\n### {title}\n\nParameters: ring {size(ring):,}, dense {size(dense):,}, ", end="")
    print(", ".join(f"`{form}` {count:,}" for form, count in sizes.items()) + ".")

    def row(batch):
        layers = [ring, dense, *(layer for _, layer in peers)]
        ours, plain, *others = best_times(layers, draw(batch), clock, seconds)
        theirs = [
            min(time for (name, _), time in zip(peers, others, strict=True) if name == form)
            for form in builders
        ]
        times = (f"{1000 * t:,.{2 if t < 0.01 else 0}f}" for t in (ours, plain, *theirs))
        return f"{batch:,}", *times, f"{plain / ours:.1f}", f"{min(theirs) / ours:.1f}"

    forms = (f"`{form}`" for form in builders)
    header = ["Batch", "Ring, ms", "Dense", *forms, "Dense / ring", "Fastest peer / ring"]
    print_table(header, map(row, batches))


CASES = {
    "linear": ("Linear, 4096 to 4096", linear, (4096, 4096), (1, 32, 256, 1024)),
    "narrow": ("Linear, 768 to 3072", linear, (768, 3072), (1, 32, 1024)),
    "convolution": (
        "Convolution, 256 channels, 3 × 3, on 14 × 14",
        convolution,
        (256, 14, {}),
        (1, 32),
    ),
    "thin": ("Convolution, 64 channels, 3 × 3, on 56 × 56", convolution, (64, 56, {}), (1, 8)),
    "embedding": ("Embedding, 50,000 × 512", embedding, (50_000, 512), (1, 32, 1024, 8192)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default, all")
    parser.add_argument("--seconds", type=float, default=1.0, help="the time for each row")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    options = parser.parse_args()
    clock = time.process_time if options.cpu_time else time.perf_counter
    warnings.filterwarnings("ignore", module="tltorch|tensorly")
    torch.manual_seed(0)
    torch.ones(1, requires_grad=True).backward(torch.ones(1))  # This imports modules, once.
    for name in options.cases or CASES:
        title, build, sizes, batches = CASES[name]
        compare(title, build(*sizes), batches, clock, options.seconds)


if __name__ == "__main__":
    main()
