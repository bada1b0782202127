"""The alarm processor: rules, delays, grouping and the journal."""
