"""Cross interpolation: a train from samples of a function."""
