"""The built-in models."""

from tensir_jax.networks.binary import glauber, mutual_hazard
from tensir_jax.networks.builtin import (
    birth_death,
    bursty,
    gene_expression,
    predator_prey,
    seir,
    sir,
    sis,
    telegraph,
)
from tensir_jax.networks.contacts import contact_sir, contact_sis

__all__ = [
    "birth_death",
    "bursty",
    "contact_sir",
    "contact_sis",
    "gene_expression",
    "glauber",
    "mutual_hazard",
    "predator_prey",
    "seir",
    "sir",
    "sis",
    "telegraph",
]
