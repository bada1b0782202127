"""What several commands share: their arguments, their input, their workers and the broker."""
