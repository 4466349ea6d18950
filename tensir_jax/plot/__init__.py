"""Figures. Each function returns a Matplotlib `Figure`, and leaves pyplot's state alone."""

from tensir_jax.plot.densities import posterior
from tensir_jax.plot.dynamics import moments, paths, regions
from tensir_jax.plot.matrix import matrix
from tensir_jax.plot.study import posteriors, timeline
from tensir_jax.plot.timelines import prediction, series

__all__ = [
    "matrix",
    "moments",
    "paths",
    "posterior",
    "posteriors",
    "prediction",
    "regions",
    "series",
    "timeline",
]
