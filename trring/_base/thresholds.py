"""The sizes at which one method gives way to another.

Both sides of each meet the error bound. Tests change them, so that small inputs take the paths of
large ones. Nothing else does.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Thresholds:
    # Kernels

    #: A sum of this many equal terms is off by about ten roundings.
    short_sum: int = 256
    #: The terms that a single-precision sum may have before it could be off by more than 1e-5.
    single_sum: int = 1024
    #: Up to so many multiplications, BLAS does not wake its threads, and no twin is needed.
    twin_products: int = 2**17
    #: Up to this size, a library's own transposition stays in the first cache.
    cached_entries: int = 2**12
    #: A twin holds a matrix in each lane of a register. Larger ones outgrow the cache.
    lane_rows: int = 128
    lane_entries: int = 2**15

    # One truncation

    #: Up to these sizes an SVD beats a Gram matrix, at a tight tolerance a frame, and for a tall
    #: matrix a basis formed from that of its transpose.
    svd_entries: int = 1024
    tight_svd_entries: int = 2**15
    tall_svd_entries: int = 4096
    #: Beyond so many rows a sketch is tried first: at a loose tolerance, and at a tight one.
    sketch_rows: int = 768
    tight_sketch_rows: int = 48
    #: From so many columns for each row, a sketch is first taken of a sample of them.
    sketched_aspect: int = 24
    #: From so many, and this size, a sample is tried before a Gram matrix.
    sampled_aspect: int = 256
    sampled_entries: int = 2**21
    #: Past this size, Householder QR is several times slower than a Gram matrix.
    householder_entries: int = 8192

    # Checks

    #: Up to this many entries, measuring is as quick as probing.
    measured_entries: int = 2**14
    #: The fewest slices of an array that its probes add up.
    probed_slices: int = 96
    #: The most entries of a partial contraction that are carried on unreduced.
    carried_entries: int = 2048
    #: The scale of a partial contraction is at first looked at only after so many axes.
    rescaled_axes: int = 8
    #: Random numbers are drawn so many at a time.
    draws: int = 2**15
    #: The entries that are measured at a time. Each block repeats some work on the cores.
    tile_entries: int = 2**21

    # Rings

    #: Up to this many rows, a QR factorisation is as fast as a Gram matrix and its factor.
    qr_rows: int = 24
    #: Up to this product of the open rank and the largest rank, a norm is faster by QR.
    narrow_ring: int = 24
    #: The entries in the largest temporary array of a norm.
    norm_workspace: int = 2**21
    #: The entries in the environments that a measurement of a ring holds at a time.
    environment_entries: int = 2**24
    #: A partial sum is left unrounded up to this rank, where a sweep costs more than it saves.
    unrounded_rank: int = 32
    #: Up to this storage, a library that compiles for each shape would do little else.
    host_storage: int = 2**18
    #: A matmul for each index of an axis pays once it saves copying this many entries.
    grouped_entries: int = 2**12
    #: Up to this size, expanding in parts is quicker and more accurate than squaring the ranks.
    expanded_entries: int = 2**30

    # Searches

    #: The size from which shrinking an array pays.
    shrink_entries: int = 2**15
    #: An axis this short seldom has a direction to spare.
    short_axis: int = 4
    #: Out of core, a shorter axis, or a block with fewer columns, has too little to give.
    fewest_rows: int = 8
    #: The work of about a second. The first sweep makes any smaller cut, whatever the deadline.
    slow_cut: int = 2 * 10**10
    #: Below this work for each node, a network's distance is as quick by QR as by inner products.
    cheap_sweep: int = 10**7
    #: From this length on, an axis takes more of a graph search's time than its Python calls do.
    long_axis: int = 512
    #: Every split of the axes is analysed up to this many axes.
    split_axes: int = 8
    #: The integers in one batch of indices, which bounds the memory of a sampled function.
    batch_integers: int = 2**22
    #: Observed entries in a tile. Its design matrix has r² times as many, and should stay cached.
    observed_tile: int = 2**12

    # Solvers

    #: Up to the first number of unknowns, factorising is faster than iterating. Up to the second,
    #: it is the way out when the iteration fails.
    small_system: int = 200
    large_system: int = 2500
    #: Up to so many unknowns, diagonalising is faster than iterating.
    small_eigenproblem: int = 130
    #: The most entries in a core of a true ring's eigenvector. Its matrix is formed whole.
    ring_unknowns: int = 2048
    #: The most vectors in a Krylov space of an exponential. A longer time is taken in parts.
    krylov_vectors: int = 48
    #: Up to so many unknowns, a stiff exponential is formed whole instead.
    dense_exponential: int = 1500
    #: Up to so many rows, the sweeps start from the dense matrix's eigenvectors.
    dense_rows: int = 1024

    # Files

    #: This many entries are held in memory without a second thought.
    loaded_entries: int = 2**22
    #: A file may have thousands of arrays, so only those below this many entries stay in memory.
    staged_entries: int = 2**18

    # Layers

    #: Without groups, and from so many pixels in the batch on, narrower blocks are as fast.
    many_pixels: int = 2048


THRESHOLDS = Thresholds()
