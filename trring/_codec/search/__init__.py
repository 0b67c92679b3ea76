"""What the encoder tries. A change here may cost bytes or time, but no file depends on it."""
