"""What a reader of a coded block needs. Released files depend on it, so it is frozen."""
