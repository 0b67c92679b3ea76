"""Functions on lists of cores. They know nothing of the types that hold such lists."""
