"""Dense linear algebra: the one truncation routine, and the spectra and solves that serve it."""
