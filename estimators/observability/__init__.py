"""Which voltages the rows determine, and which points no other checks."""
