"""Boundaries over time: in typical moves, and at the present trend. It imports `boundaries`."""
