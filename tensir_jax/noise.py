"""Noise variables, for `Network(..., noise={name: process})`."""

from tensir_jax.networks.noise import Brownian, OrnsteinUhlenbeck

__all__ = ["Brownian", "OrnsteinUhlenbeck"]
