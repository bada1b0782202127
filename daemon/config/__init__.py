"""The configuration file, and all that it names. It imports no other part of the daemon."""
