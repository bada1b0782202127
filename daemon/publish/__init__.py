"""Results and alarm delivery, over MQTT and HTTP, and access control.

It may import `config`, `workers`, `alarms`, `metrics`, `telemetry`, `runtime` and `realtime`.
"""
