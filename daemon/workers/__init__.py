"""The processes that slow work runs on, local or in a cluster.

It may import `config`.
"""
