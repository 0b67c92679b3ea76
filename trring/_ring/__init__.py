"""The `TensorRing` type."""
