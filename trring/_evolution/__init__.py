"""Time evolution: the control of its error, splitting into gates, and variational steps."""
