"""Observation models, for `likelihood(..., observe={column: model})`."""

from tensir_jax.likelihoods.observations import (
    Binomial,
    Custom,
    Exact,
    NegativeBinomial,
    Normal,
    Poisson,
)

__all__ = ["Binomial", "Custom", "Exact", "NegativeBinomial", "Normal", "Poisson"]
