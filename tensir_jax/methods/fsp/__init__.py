"""Finite state projection."""
