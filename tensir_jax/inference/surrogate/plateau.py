"""The likelihood at rates that are too fast for the data to resolve.

When some reactions are much faster than the rows follow each other, the data see only their
equilibrium. Speeding them up further changes nothing but the cost of the series, which grows in
proportion. A wide prior puts mass on this plateau, out to rates that no solver can reach.

So beyond a *knee*, the fast rates are slowed down together until they are at the knee, and the
likelihood is taken there. With x the log-rates and e = max(0, normal · x − knee),

    loglik(x) = loglik(x − e · direction) + slope · (exp(power · e) − 1) / power.

The last term is what still changes at the knee. It usually fades as 1 / speed, the first
correction to a quasi-steady state, and power is −1. If the equilibrium leaks, as when an endemic
infection can die out, the loss grows with the speed, and power is 1.
"""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.inference.parameter_vector import ParameterSpace, namespace

Total = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""The log-likelihood and its gradient, at free entries on the natural scale."""
_SETTLED = 0.05
"""An error that weights a plateau about as well as a few thousand draws can."""
_UNSEEN = 2e-4
"""A share of the posterior that would get less than one of the default 4,000 draws."""


class Plateau(NamedTuple):
    """Vectors have one element for each free entry, which is 0 unless the entry is a fast rate."""

    normal: Any
    """1 for the rate that measures the speed, or −1 if that is a duration."""
    direction: Any
    """How the logarithms move when the speed grows by a factor of e."""
    knee: Any
    slope: Any
    """Of each interval's log-likelihood along `direction`, at the knee."""
    power: Any
    """−1 or 1, as above."""
    error: Any
    """An estimate of the largest error in the log-likelihood beyond the knee."""
    share: Any
    """A rough estimate of the posterior's mass beyond the knee."""

    @property
    def harmless(self) -> bool:
        """Whether the error is too small to see in a few thousand draws."""
        return bool(self.error < _SETTLED or min(self.error, 1.0) * self.share < _UNSEEN)

    def excess(self, values: Any) -> Any:
        """The logarithm of the factor by which points are faster than the knee, or else 0."""
        xp = namespace(values)
        normal = xp.broadcast_to(self.normal, values.shape)
        speed = xp.sum(normal * xp.log(xp.where(normal != 0, values, 1.0)), axis=-1)
        return xp.maximum(speed - self.knee, 0.0)

    def slowed(self, values: Any) -> tuple[Any, Any]:
        """Points no faster than the knee, and what each interval's log-likelihood lacks there."""
        xp, excess = namespace(values), self.excess(values)[..., None]
        direction = xp.broadcast_to(self.direction, values.shape)
        slope = xp.broadcast_to(self.slope, (*values.shape[:-1], len(self.slope)))
        correction = slope * xp.expm1(self.power * excess) / self.power
        return values * xp.exp(-excess * direction), correction


def slowed(plateaus: tuple[Plateau, ...], values: Any) -> tuple[Any, Any]:
    """`Plateau.slowed` for each in turn. A later one was found with the earlier ones in place."""
    correction = 0.0
    for plateau in reversed(plateaus):
        values, part = plateau.slowed(values)
        correction = correction + part
    return values, correction


def extrapolated(
    plateaus: tuple[Plateau, ...], total: Total, values: np.ndarray
) -> tuple[float, np.ndarray]:
    """`total` at any speed, though it is only called up to the knees."""
    if not plateaus:
        return total(values)
    *earlier, plateau = plateaus
    excess, (slow, correction) = plateau.excess(values), plateau.slowed(values)
    loglik, gradient = extrapolated(tuple(earlier), total, slow)
    if excess == 0 or not np.isfinite(loglik):
        return loglik, gradient
    # The chain rule: the excess enters through the correction and through the slowed point.
    by_excess = np.exp(plateau.power * excess) * plateau.slope.sum()
    by_excess -= plateau.direction @ (gradient * slow)
    excess_slope = plateau.normal / np.where(plateau.normal != 0, values, 1.0)
    gradient = gradient * np.exp(-excess * plateau.direction) + by_excess * excess_slope
    return loglik + correction.sum(), gradient


def knees_as_text(plateaus: tuple[Plateau, ...], space: ParameterSpace) -> str:
    """JSON for `slowed_draws`, which is stored with the draws."""

    def named(vector: np.ndarray) -> dict[str, Any]:
        return {name: part.tolist() for name, part in space.split(vector).items()}

    def record(p: Plateau) -> dict[str, Any]:
        return {"normal": named(p.normal), "direction": named(p.direction), "knee": float(p.knee)}

    return json.dumps(list(map(record, plateaus)))


def slowed_draws(knees: str, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Draws that predict the same data, but are slow enough to simulate."""
    for record in reversed(json.loads(knees)):
        if set(record["normal"]) != set(draws):
            continue
        normal, direction = (
            np.concatenate([np.ravel(record[vector][name]) for name in draws])
            for vector in ("normal", "direction")
        )
        columns = [x.reshape(len(x), -1) for x in draws.values()]
        plateau = Plateau(normal, direction, record["knee"], np.zeros(1), -1.0, 0.0, 0.0)
        values = plateau.slowed(np.hstack(columns))[0]
        parts = np.split(values, np.cumsum([x.shape[1] for x in columns])[:-1], axis=1)
        draws = {name: x.reshape(draws[name].shape) for name, x in zip(draws, parts, strict=True)}
    return draws
