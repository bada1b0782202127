"""The commands that recommend actions and dispatches."""
