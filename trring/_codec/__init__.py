"""Coding arrays in few bytes: transforms, quantisation and entropy coding, all on the host."""
