"""Observation models, for `likelihood(..., observe={column: model})`."""

from tensir_jax.observations.families import (
    Binomial,
    Custom,
    Exact,
    NegativeBinomial,
    Normal,
    Poisson,
)

__all__ = ["Binomial", "Custom", "Exact", "NegativeBinomial", "Normal", "Poisson"]
