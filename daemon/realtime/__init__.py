"""The cycle of every frame, live and in replay: estimate, assess, decide."""
