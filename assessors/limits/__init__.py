"""The limits of a grid, their margins in a state, and the records of both."""
