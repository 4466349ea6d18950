"""Observed counts: the type, the file reader and the data sets."""
