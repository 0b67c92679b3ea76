"""The train of least ranks for a sum of products, found on the host from its sparse coefficients.

Each term picks one of a few factors on each axis. A sweep keeps a sparse matrix, from the bond to
the distinct remainders of the terms, and replaces it at each axis by rows that span it. So no term
is ever formed. Cores have shape (left rank, basis factors, right rank).

Rows are selected (an interpolative decomposition), not mixed as an SVD would. That keeps the zeros
of the cores, and each row to its own relative accuracy, however small it is in the Frobenius norm.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from trring._base.arrays import HostArray
from trring._base.inputs import require_memory

#: A sparse array of SciPy's, which is imported only when it is needed.
Sparse: TypeAlias = Any

# A row of norm 1 that is this near the span of the others differs from it by rounding alone.
_DEPENDENT = 16 * 2.0**-52
_REMEDY = "The sum has no train of low rank. Put coupled axes next to each other."


def sparse_matrix(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Sparse:
    """Make a matrix in which the values of one position add up, and no zero is stored."""
    from scipy.sparse import csr_array

    matrix = csr_array((values, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def spanning_rows(matrix: Sparse) -> tuple[Sparse, Sparse]:
    """Return ``weights`` and some independent ``rows`` of a matrix, whose product it is."""
    from scipy.sparse import csr_array

    matrix = csr_array(matrix)
    (height, width), entries = matrix.shape, matrix.tocoo()
    # A row that has a column to itself depends on no other, and no other on it.
    is_private = np.bincount(entries.col, minlength=width)[entries.col] == 1
    is_kept = np.zeros(height, dtype=bool)
    is_kept[entries.row[is_private]] = True
    rest = ~is_kept[entries.row]
    rows, columns, values = entries.row[rest], entries.col[rest], entries.data[rest]
    alone = np.flatnonzero(is_kept)
    parts = [(np.ones(len(alone), matrix.dtype), alone, alone)]

    for block in _blocks(rows, columns, height, width) if len(rows) else []:
        (names, i), (used, j) = (np.unique(x[block], return_inverse=True) for x in (rows, columns))
        require_memory(values, 3 * len(names) * len(used), "Finding the ranks", _REMEDY)
        dense = np.zeros((len(names), len(used)), matrix.dtype)
        dense[i, j] = values[block]
        weights, chosen = _interpolative(dense)
        is_kept[names[chosen]] = True
        i, j = np.nonzero(weights)
        parts.append((weights[i, j], names[i], names[chosen][j]))

    is_kept[0] |= not is_kept.any()  # A bond has at least rank 1.
    kept, (values, rows, columns) = (
        np.flatnonzero(is_kept),
        map(np.concatenate, zip(*parts, strict=True)),
    )
    shape = height, len(kept)
    return sparse_matrix(values, rows, np.searchsorted(kept, columns), shape), matrix[kept]


def _blocks(rows: HostArray, columns: HostArray, height: int, width: int) -> list[HostArray]:
    """Sort a matrix's entries into blocks that share no row and no column."""
    from scipy.sparse.csgraph import connected_components

    links = sparse_matrix(np.ones(len(rows)), rows, height + columns, (height + width,) * 2)
    blocks = connected_components(links, directed=False)[1][rows]
    order = np.argsort(blocks, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1)


def _interpolative(matrix: HostArray) -> tuple[HostArray, HostArray]:
    """Return ``weights, chosen`` with ``matrix = weights @ matrix[chosen]``, by pivoted QR."""
    from scipy.linalg import qr, solve_triangular

    norms = np.abs(matrix).max(axis=1)
    norms = norms * np.linalg.norm(matrix / norms[:, None], axis=1)
    norms[0] /= 2  # The first row is always chosen. Among an axis's factors, it is the identity.
    triangle, order = qr((matrix / norms[:, None]).T, mode="r", pivoting=True)
    # The rounding of a long sum grows with its length.
    noise = _DEPENDENT * max(matrix.shape[1] / 64, 1) ** 0.5
    rank = int(np.count_nonzero(np.abs(np.diagonal(triangle)) > noise))
    others = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]).T
    others[np.abs(others) < _DEPENDENT / 4] = 0
    weights = np.empty((len(matrix), rank), matrix.dtype)
    weights[order] = np.concatenate([np.eye(rank), others])
    return weights * (norms[:, None] / norms[order[:rank]]), order[:rank]


def train_of_terms(
    coefficients: Sparse, labels: HostArray, factors: Sequence[Sparse], ends: HostArray
) -> list[HostArray]:
    """Make a train whose prefixes are independent at every bond. Both its ends may be open.

    Parameters
    ----------
    coefficients : sparse array of shape (rank at the start, terms)
    labels : integer array of shape (terms, axes)
        The factor that each term has on each axis.
    factors : for each axis, a sparse array of shape (labels, basis factors)
    ends : integer array of shape (terms,)
        The index of the last bond at which each term ends.
    """
    # Number the distinct remainders, from the last axis back. Each is a label and a shorter one.
    remainders, count, steps = ends.astype(np.int64), int(ends.max()) + 1, []
    for column in labels.T[::-1]:
        keys = column.astype(np.int64) * count + remainders
        distinct, remainders = np.unique(keys, return_inverse=True)
        steps.append((*np.divmod(distinct, count), count))
        count = len(distinct)

    entries, cores = coefficients.tocoo(), []
    rank = entries.shape[0]
    state = sparse_matrix(entries.data, entries.row, remainders[entries.col], (rank, count))
    for k, (label, shorter, count) in enumerate(reversed(steps)):
        entries, length = state.tocoo(), factors[k].shape[1]
        parts = factors[k][label[entries.col]].tocoo()
        core = sparse_matrix(
            entries.data[parts.row] * parts.data,
            entries.row[parts.row].astype(np.int64) * length + parts.col,
            shorter[entries.col[parts.row]],
            (rank * length, count),
        )
        if k < len(steps) - 1:
            core, state = spanning_rows(core)
        needed = (len(steps) - k) * core.shape[0] * core.shape[1]
        require_memory(core.data, needed, "A train of these ranks", _REMEDY)
        cores.append(core.toarray().reshape(rank, length, -1))
        rank = core.shape[1]
    return cores


def with_independent_suffixes(cores: Sequence[HostArray]) -> list[HostArray]:
    """Sweep back, and drop each index of a bond that the others can stand for."""
    cores = list(cores)
    for k in range(len(cores) - 1, 0, -1):
        weights, rows = spanning_rows(cores[k].reshape(len(cores[k]), -1))
        if rows.shape[0] < len(cores[k]):
            before = cores[k - 1].reshape(-1, len(cores[k])) @ weights
            cores[k - 1] = before.reshape(*cores[k - 1].shape[:2], -1)
            cores[k] = rows.toarray().reshape(-1, *cores[k].shape[1:])
    return cores
