"""Networks on any graph: the type, contraction, rounding, and moves of edges."""
