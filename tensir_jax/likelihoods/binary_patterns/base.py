"""What the likelihoods of tumours and of neurons share, on the hypercube and on trains."""

import abc
from typing import Any

import numpy as np

from tensir_jax.likelihoods.base import Parameter, Params, PlannedLikelihood
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.networks.binary import BinaryNetwork, Glauber


class OfBinaryNetwork(PlannedLikelihood):
    """A sum over rows, each a tumour or an interval between two patterns of neurons."""

    model: BinaryNetwork
    recorded: Any
    """For neurons, the `Recorded` from which predictions start."""

    @property
    @abc.abstractmethod
    def rows(self) -> int:
        """The length of `pointwise`."""

    @abc.abstractmethod
    def evaluate(
        self, params: Params, *, gradient: bool, weights: np.ndarray | None = None
    ) -> tuple[Solution, Any]:
        """With `weights`, the gradient is that of `weights @ pointwise`."""

    @property
    def specs(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, shape, "real") for name, shape in self.model.shapes.items())

    def penalised(self) -> dict[str, np.ndarray]:
        return {self.model.matrix: ~np.eye(len(self.model.species), dtype=bool)}

    def describe(self, interval: int) -> str:
        return f"{'interval' if isinstance(self.model, Glauber) else 'sample'} {interval + 1}"
