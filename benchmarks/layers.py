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


def linear(inputs, outputs, options):
    ring = RingLinear(inputs, outputs, **options)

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


def embedding(rows, columns, options):
    ring = RingEmbedding(rows, columns, **options)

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


def rows_of(title, case, batches, clock, seconds):
    """Yield a row for each batch size, with the peer's form that is fastest there."""
    ring, builders, draw = case
    peers = [(form, of_equal_size(b, ring)) for form, builds in builders.items() for b in builds]
    layers = [ring, ring.to_module(), *(layer for _, layer in peers)]
    for batch in batches:
        ours, plain, *others = best_times(layers, draw(batch), clock, seconds)
        form, peer = peers[others.index(theirs := min(others))]
        times = (f"{1000 * t:,.{2 if t < 0.01 else 0}f}" for t in (ours, plain, theirs))
        ratios = f"{plain / ours:.1f}", f"{theirs / ours:.2f}"
        yield title, f"{size(ring):,}", f"{batch:,}", *times, f"`{form}`, {size(peer):,}", *ratios


HEADER = [
    *("Layer", "Parameters", "Batch", "Ring, ms", "Dense, ms", "Peer, ms"),
    *("Peer's form, parameters", "Dense / ring", "Peer / ring"),
]
#: The title, the builder with its sizes, the ring's options and the batch sizes.
CASES = {
    "linear": ("Linear 4096 → 4096", linear, (4096, 4096), {}, (1, 32, 256, 1024)),
    "narrow": ("Linear 768 → 3072", linear, (768, 3072), {}, (1, 32, 1024)),
    "rank16": ("Linear 768 → 3072, rank 16", linear, (768, 3072), {"ranks": 16}, (32,)),
    "convolution": ("Convolution 256 × 14 × 14", convolution, (256, 14), {}, (1, 32)),
    "thin": ("Convolution 64 × 56 × 56", convolution, (64, 56), {}, (1, 8)),
    "rank8": ("Convolution 128 × 28 × 28, rank 8", convolution, (128, 28), {"ranks": 8}, (8,)),
    "embedding": ("Embedding 50,000 × 512", embedding, (50_000, 512), {}, (1, 32, 1024, 8192)),
    "factored": (
        "Embedding 50,000 × (16 · 32)",
        embedding,
        (50_000, 512),
        {"modes": ((25, 40, 50), (16, 32))},
        (1024,),
    ),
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

    def rows():
        for name in options.cases or CASES:
            title, build, sizes, ring, batches = CASES[name]
            yield from rows_of(title, build(*sizes, ring), batches, clock, options.seconds)

    print_table(HEADER, rows())


if __name__ == "__main__":
    main()
