"""Priors for `sample`, each a density of the parameter on its natural scale.

A parameter with no prior of its own gets `LogNormal(0, 10)` if it is positive, `Uniform(0, 1)` if
it is a probability, and `Normal(0, 10)` if it is any real number. A prior that reaches beyond a
parameter's range is cut off there. For an array parameter the entries are independent, and a
prior's arguments may be arrays that broadcast to its shape.
"""

from tensir_jax.inference.priors import (
    Beta,
    Exponential,
    Gamma,
    HalfNormal,
    LogNormal,
    LogUniform,
    Normal,
    Prior,
    Uniform,
)

__all__ = [
    "Beta",
    "Exponential",
    "Gamma",
    "HalfNormal",
    "LogNormal",
    "LogUniform",
    "Normal",
    "Prior",
    "Uniform",
]
