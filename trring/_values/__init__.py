"""The base classes of rings, networks, operators and batches."""
