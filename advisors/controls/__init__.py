"""What may move, how far and at what cost: the grid's controls, and the user's table of them."""
