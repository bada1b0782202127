"""The boundaries drawn in two dimensions. It imports `boundaries`."""
