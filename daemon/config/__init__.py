"""The configuration file, and all that it names.

It may import no other part of the daemon.
"""
