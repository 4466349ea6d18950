"""Patterns of 0 and 1: the mutations of tumours, or the activity of neurons."""
