"""The cycle of every frame, live and in replay: estimate, assess, decide.

It may import `config`, `workers`, `alarms`, `metrics`, `telemetry` and `runtime`.
"""
