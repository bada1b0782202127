"""The AC sweep of outages. `assessor` is its face, and `sweep` tries the ways to solve one in turn."""
