"""The commands that find a grid's state, its boundaries and its outages."""
