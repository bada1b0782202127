"""What outlasts a run, and what keeps one in order: stored files, logs and tasks."""
