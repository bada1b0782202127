"""`demo`: a real daemon on a simulated grid, and the story that it follows."""
