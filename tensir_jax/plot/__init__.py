"""Figures. Each function returns a Matplotlib `Figure`, and leaves pyplot's state alone."""

from tensir_jax.plot.dynamics import moments, paths, regions
from tensir_jax.plot.matrix import matrix
from tensir_jax.plot.paper import posteriors, timeline
from tensir_jax.plot.posterior import posterior
from tensir_jax.plot.series import prediction, series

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
