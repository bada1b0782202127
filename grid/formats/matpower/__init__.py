"""MATPOWER cases. `script` and `mat_file` yield a case's fields, and `case` makes a grid of them."""
