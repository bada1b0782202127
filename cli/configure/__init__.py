"""The commands that write and check a configuration."""
