"""The point table, its sources, and the frames that are made of it."""
