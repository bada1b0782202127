"""Slow work on the newest state: contingency analysis, advice, model updates and learning.

It may import `config`, `workers`, `alarms`, `metrics`, `telemetry`, `runtime`, `realtime` and `publish`.
"""
