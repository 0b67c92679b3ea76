"""Rings fitted by alternating least squares: to an array, to some of its entries, or to a ring."""
