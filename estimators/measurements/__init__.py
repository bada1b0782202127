"""How points become the rows of a least-squares problem, and which of them are in use with what weight."""
