"""Real epidemics to try the library on."""

from tensir_jax.series.shipped import austria, boarding_school, eyam

__all__ = ["austria", "boarding_school", "eyam"]
