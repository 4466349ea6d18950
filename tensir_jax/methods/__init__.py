"""Ways to solve a master equation, one to a folder. They know nothing of data."""
