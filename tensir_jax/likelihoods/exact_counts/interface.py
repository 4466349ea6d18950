"""What a route for exact counts must offer. `routes.py` lists the routes, and chooses among them.

A route says what it needs of a model (`obstacle`), which intervals can share a compiled program
(`labels`), and what those would cost (`plan`). The stages of its plan then give each interval's
value, error and status: see `buckets.Stage`.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tensir_jax.likelihoods.exact_counts.buckets import Stage
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.networks.network import Network


class RoutePlan(NamedTuple):
    """How a route would solve some intervals that have the same label."""

    stages: tuple[Stage, ...]
    """The first tries an interval, and any others mend its failures."""
    rows: Any
    """What the stages need of each interval: a pytree of arrays with one entry for each."""
    cost: np.ndarray
    """Each interval's cost in cell updates. It is infinite where the route is known to fail."""
    memory: float
    """Bytes for one interval."""
    refusal: tuple[str, str]
    """The job and the remedy in words, in case that is too much."""


class Route(abc.ABC):
    name: ClassVar[str]
    """What `method=` calls it."""
    conclusive: ClassVar[bool] = True
    """False if it may end with `Status.BOUND_NOT_MET`, which hands the interval on."""

    labels: np.ndarray
    """A number for each interval. Those with the same one fit the same padded shape."""

    @abc.abstractmethod
    def __init__(self, model: Network, pairs: Transitions, options: PlanOptions) -> None: ...

    @staticmethod
    def obstacle(model: Network) -> str | None:
        """What the route needs and the model lacks, or None."""
        return None

    @abc.abstractmethod
    def plan(self, members: np.ndarray) -> RoutePlan: ...
