"""The commands that run the daemon, follow it and handle its alerts."""
