"""Checks, files, devices and JAX's context: what every other folder needs."""
