"""The full AC optimal power flow, on Ipopt.

A `program` is a sum of `terms`. The `families` of constraints are written once, and `dispatch`, `secure` and
`actions` compose their problems from them. Ipopt holds the GIL, so a daemon calls these in a worker process.
"""
