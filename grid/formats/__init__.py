"""Readers of the files that users bring: grids, point lists and snapshots."""
