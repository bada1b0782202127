"""The search for bad points and wrong branch statuses in one fit, and the names for what it finds."""
