"""Results as JSON and SVG, for the commands and the daemon alike. It imports `assessors` and below."""
