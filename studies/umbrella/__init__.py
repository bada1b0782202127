"""Umbrella constraints: the few limits that form the feasible set of an OPF, whatever the costs."""
