"""The point table, its sources, and the frames that are made of it.

It may import `config`, `workers`, `alarms` and `metrics`.
"""
