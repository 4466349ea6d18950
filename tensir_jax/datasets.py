"""Real epidemics to try the library on."""

from tensir_jax.series.datasets import austria, boarding_school, consett, eyam

__all__ = ["austria", "boarding_school", "consett", "eyam"]
