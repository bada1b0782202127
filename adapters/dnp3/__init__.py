"""A DNP3 master over TCP that only reads.

`settings` holds the configuration and loads no protocol library; `source` has `open_source` and `probe`.
"""
