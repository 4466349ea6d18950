"""A model and a series go in, and a JAX function comes out."""
