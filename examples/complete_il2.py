"""Fill in two experiments that are missing from a study of IL-2 signalling.

The array holds the response of 8 cell types to 13 ligands, at 4 times and 12 doses. Two ligands
were not measured at one of the times, which leaves 192 entries as NaN. The data ships with TensorLy
(`pip install tensorly`), and is from Orcutt-Jahns, Emmel, Snyder, Posner, Carlson and Meyer,
"Multivalency enhances the specificity of Fc-cytokine fusions", bioRxiv, 2021.
"""

import numpy as np
from tensorly.datasets import load_IL2data

import trring as tr


def load():
    """Return the responses, with axes ligand, time, dose and cell type."""
    return np.asarray(load_IL2data().tensor)


def check_on_hidden_experiments(x, **options):
    """Hide six more experiments. Return the error on them of the ring, and of a plain guess."""
    hidden = np.zeros(x.shape, dtype=bool)
    hidden[[0, 2, 5, 7, 9, 11], [0, 1, 2, 3, 0, 1]] = True
    known = np.where(hidden, np.nan, x)
    mean_over_times = np.broadcast_to(np.nanmean(known, axis=1, keepdims=True), x.shape)
    return [
        np.linalg.norm((guess - x)[hidden]) / np.linalg.norm(x[hidden])
        for guess in (tr.complete(known, **options).full(), mean_over_times)
    ]


def main():
    x = load()
    ring, info = tr.complete(x, return_info=True)
    print(f"{np.isnan(x).sum()} of {x.size} entries are missing.")
    print(f"Ranks {ring.ranks} fit the others to {info.rel_error:.1%}.")
    print(f"Held-out experiments give an estimate of {info.held_out_error:.1%} for the gaps.")

    print("\nPredicted response of regulatory T cells, from the highest dose to the lowest:")
    for ligand, time in np.argwhere(np.isnan(x).all(axis=(2, 3))):
        print(f"  ligand {ligand}, time {time}:", ring[ligand, time, :, 1].full().round(2))

    ring_error, mean_error = check_on_hidden_experiments(x)
    print(f"\nOn six experiments hidden as a test, the ring is off by {ring_error:.1%}.")
    print(f"The same ligand's mean over the other times is off by {mean_error:.1%}.")


if __name__ == "__main__":
    main()
