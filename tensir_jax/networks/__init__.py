"""Reactions, rate expressions, state spaces, model files and the built-in models."""
