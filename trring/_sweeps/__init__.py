"""One engine for sweeps over a train, and the solvers that run on it."""
