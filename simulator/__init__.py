"""A stand-in grid that speaks the real protocols, on loopback. It imports the rows below `daemon`."""
