"""An IEC 60870-5-104 controlling station that only listens and interrogates.

`settings` holds the configuration and loads no protocol library; `source` has `open_source` and `probe`.
"""
