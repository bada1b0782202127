"""The power flow by messages between neighbours (Hsu, 2015). docs/methods/studies.md has the method."""
