"""The running service: configuration, pipeline, alerts, workers, metrics and HTTP.

Internal: its public side is the configuration file, the topics, the HTTP API and the metrics.
It may import every folder but `cli` and `simulator`. Inside, each part imports only from those before it:
`config`, `workers`, `alarms`, `metrics`, `telemetry`, `runtime`, `realtime`, `publish`, `analysis`,
`console`, `checkpointer`, `reload`, `service`.
"""
