"""The paths of noise variables, beside those of the counts.

The noise moves in short steps, each of which is drawn from its exact law. Over a step the rates see
the value that it has halfway, which is the midpoint rule. Exact events or leaps then follow as at
constant rates. The error that this leaves is in how the rates vary within a step.

`noise` has the variables on its first axis. Any further axes are paths, and `xp` is `jax.numpy` or
`numpy`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.noise import Coefficients

FEWEST_STEPS = 8
"""In an interval. With n steps, the variance of a random walk's integral is 1 / (2 n²) too high."""
MOST_STEPS = 100_000
"""In an interval. Noise that needs more is nearly white, or beyond any sensible size."""
TOO_FAST = f", or noise that needs more than {MOST_STEPS:,} steps between two rows"
_MOST_DECAY = 0.25
"""A step over the time of correlation. That variance is too high by a twelfth of its square."""
_MOST_CHANGE = 0.1
"""The sd by which the noise may move the logarithm of a rate in one step."""


class Wandering:
    """The noise variables of a model, at some parameters. `shape` is that of the paths."""

    def __init__(
        self, model: Network, values: Mapping[str, Any], shape: tuple[int, ...] = (), xp: Any = jnp
    ) -> None:
        self._model, self._values, self._xp = model, values, xp
        each = [process.coefficients(values, xp) for process in kinetics(model).noise.values()]
        columns = ([xp.broadcast_to(x, shape) for x in own] for own in zip(*each, strict=True))
        self._law = Coefficients(*map(xp.stack, columns))

    @property
    def is_valid(self) -> Any:
        """Whether the arguments are in their ranges."""
        return self._xp.all(self._xp.isfinite(sum(self._law)), axis=0)

    def first(self, normal: Any) -> Any:
        """The noise at the start, from standard normal draws."""
        return self._xp.sqrt(self._law.first_variance) * normal

    def moved(self, noise: Any, dt: Any, normal: Any) -> Any:
        """Likewise, the noise a time `dt` later."""
        kept, variance = self._law.step(dt, self._xp)
        return kept * noise + self._xp.sqrt(variance) * normal

    def values_at(self, noise: Any) -> dict[str, Any]:
        """The values, together with the noise."""
        return {**self._values, **dict(zip(self._model.noise, noise, strict=True))}

    def steps_in(self, dt: Any, fewest: int = FEWEST_STEPS) -> Any:
        """How many steps an interval needs at least."""
        return self._xp.maximum(dt * self._xp.max(self._law.decay, axis=0) / _MOST_DECAY, fewest)

    def step(self, noise: Any, longest: Any, left: Any, rates: Callable[[Any], Any]) -> Any:
        """The next step's length, if `left` is to go. `rates(values)` has the reactions first."""
        xp, values, variance = self._xp, self.values_at(noise), 0.0
        spreads = xp.sqrt(self._law.diffusion * longest)
        for name, spread in zip(self._model.noise, spreads, strict=True):
            low, high = (rates(values | {name: values[name] + x}) for x in (-spread, spread))
            change = xp.abs(xp.log(high / low)) / 2
            # A rate that the noise turns on or off counts as one that it changes e-fold.
            change = xp.where(xp.isfinite(change), change, (high > 0) != (low > 0))
            variance = variance + xp.max(change, axis=0) ** 2
        length = longest / xp.maximum(variance / _MOST_CHANGE**2, 1.0)
        # The factor keeps rounding from leaving a sliver of the interval.
        return xp.where(left > 1.01 * length, length, left)
