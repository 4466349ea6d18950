"""`tensir-jax fit --snapshots`."""
