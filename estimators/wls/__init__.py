"""Weighted least squares: the problem, the gain factor, the iterations and their starts."""
