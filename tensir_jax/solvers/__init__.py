"""Pure array functions. They know nothing of names, files or particular models."""
