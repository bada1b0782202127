"""The grid that is estimated: which islands are live, and which switches are other than they show."""
