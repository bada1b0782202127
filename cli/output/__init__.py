"""How results reach the terminal and files. It imports no command."""
