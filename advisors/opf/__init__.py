"""Optimal power flows, AC and DC, and what they share. It imports `controls`, and not `remedial`."""
