"""Remedial actions by sequential linear programming. It imports `controls`, and not `opf`."""
