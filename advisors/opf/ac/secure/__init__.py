"""The security-constrained AC optimal power flow, with its outages in the reduced space."""
