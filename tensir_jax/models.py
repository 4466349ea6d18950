"""The built-in models."""

from tensir_jax.networks.binary import glauber, mutual_hazard
from tensir_jax.networks.builtin import (
    birth_death,
    gene_expression,
    predator_prey,
    seir,
    sir,
    sis,
    telegraph,
)

__all__ = [
    "birth_death",
    "gene_expression",
    "glauber",
    "mutual_hazard",
    "predator_prey",
    "seir",
    "sir",
    "sis",
    "telegraph",
]
