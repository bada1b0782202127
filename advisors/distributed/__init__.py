"""The power flow by messages between neighbours (Hsu, 2015). docs/studies.md has the method."""
