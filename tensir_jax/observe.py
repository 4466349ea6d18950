"""Observation models, for `likelihood(..., observe={column: model})`."""

from tensir_jax.likelihoods.noisy_counts.observations import (
    Binomial,
    Custom,
    Exact,
    NegativeBinomial,
    Normal,
    Poisson,
)

__all__ = ["Binomial", "Custom", "Exact", "NegativeBinomial", "Normal", "Poisson"]
