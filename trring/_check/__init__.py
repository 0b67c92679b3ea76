"""The guarantee: one driver for every kind of result, its checks, and the tally of errors."""
