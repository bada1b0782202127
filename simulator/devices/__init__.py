"""The servers that speak the field's protocols, on loopback."""
