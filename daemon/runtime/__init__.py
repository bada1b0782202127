"""What outlasts a run: the state folder, the checkpoint, the recording and the logs.

It may import `config`, `workers`, `alarms`, `metrics` and `telemetry`.
"""
