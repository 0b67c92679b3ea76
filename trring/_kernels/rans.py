"""Entropy coding of tokens by asymmetric numeral systems (Duda, arXiv:1311.2540).

The code is a stack of 32-bit words, whose last is not zero. Row c of ``tables`` has the cumulative
frequencies of context c, from 0 to 2**24. Tokens leave the stack by ascending context.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._kernels.dispatch import compiled_for_numpy


@compiled_for_numpy
def push_tokens(
    words: HostArray, tokens: HostArray, contexts: HostArray, tables: HostArray
) -> HostArray:
    """Return the stack with some tokens on it."""
    coder, (order, spans) = _coder(words), _grouped(contexts)
    symbols = tokens.take(order).astype(np.int32)
    for context, span in reversed(list(spans)):
        coder.encode_reverse(symbols[span], _model(tables[context]))
    return np.asarray(coder.get_compressed())


@compiled_for_numpy
def pop_tokens(
    words: HostArray, contexts: HostArray, tables: HostArray
) -> tuple[HostArray, HostArray]:
    """Undo `push_tokens`: return the rest of the stack, and the tokens."""
    coder, (order, spans) = _coder(words), _grouped(contexts)
    tokens = np.empty(len(order), np.uint8)
    for context, span in spans:
        tokens[order[span]] = coder.decode(_model(tables[context]), span.stop - span.start)
    return coder.get_compressed(), tokens


def _grouped(contexts: HostArray) -> tuple[HostArray, Iterator[tuple[int, slice]]]:
    """Return the stable order that sorts by context, and the span of each context in it."""
    ends = [0, *np.cumsum(np.bincount(contexts)).tolist()]
    spans = (
        (k, slice(ends[k], ends[k + 1])) for k in range(len(ends) - 1) if ends[k] < ends[k + 1]
    )
    return np.argsort(contexts, kind="stable"), spans


def _coder(words: HostArray) -> Any:
    try:
        from constriction import stream
    except ImportError:
        raise ImportError(
            "Without the compiled kernels, coded files need constriction, which has no release for "
            "Linux on Arm. There, install trring again with GCC or Clang at hand. "
            "Elsewhere, run: pip install constriction"
        ) from None

    _require_exact_tables()
    return stream.stack.AnsCoder(words)


def _model(cumulative: HostArray) -> Any:
    from constriction import stream

    # The library gives each symbol 1, and shares out the rest. These leave it nothing to round.
    return stream.model.Categorical(np.diff(cumulative) - 1.0, lazy=True, perfect=False)


@functools.cache
def _require_exact_tables() -> None:
    """Refuse a version of the library that would alter our frequencies, and so misread files."""
    from constriction import stream

    ends = np.array([0, 9_000_001, 16_000_000, 16_777_100, 2**24 - 2, 2**24 - 1, 2**24])
    for token in range(len(ends) - 1):
        for point in ends[token], ends[token + 1] - 1:
            if stream.stack.AnsCoder(np.array([point, 1], np.uint32)).decode(_model(ends)) != token:
                raise ImportError(
                    "This version of constriction changes the tables that it is given, so coded "
                    "files cannot be read or written with it. Run: pip install constriction==0.5.0"
                )
