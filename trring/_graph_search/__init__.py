"""Searches for the cheapest graph: moves of edges, trees, and fits on any graph."""
