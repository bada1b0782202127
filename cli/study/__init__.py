"""The long studies, off line."""
