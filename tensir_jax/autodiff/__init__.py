"""Derivatives of any order through `lax.while_loop`, and other help with JAX."""
