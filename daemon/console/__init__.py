"""The operator's page at `/`, and its private routes under `/console/`.

docs/operating/console.md describes it.

outcomes → board → broadcast → one event stream for each page → `static/`, which draws it

It may import `config`, `workers`, `alarms`, `metrics`, `telemetry`, `runtime`, `realtime`, `publish` and
`analysis`.
"""
