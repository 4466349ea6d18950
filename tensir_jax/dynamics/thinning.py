"""Sample paths where the rates depend on the time, by thinning (Lewis and Shedler 1979).

Candidates come at a constant rate above the sum of the propensities, and each becomes an event with
the ratio of the two. That ceiling comes from the propensities at some times ahead, within a stretch
over which `Clock` found them smooth. A candidate that finds them above it is drawn again.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.control import first_failure
from tensir_jax.dynamics.events import Events
from tensir_jax.networks.clock import Clock
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.signals import require_plain_switches
from tensir_jax.status import Status

_SHARES = (1 - np.cos(np.linspace(0, np.pi, 19))) / 2
"""Where the propensities are taken: on a Chebyshev grid over the time ahead."""
_HEADROOM = 1.5
"""By how much they could be higher in between."""
_CANDIDATES = 8.0
"""A ceiling is to last for about so many candidates, so that it follows a falling rate."""


class _Path(NamedTuple):
    state: Array
    fired: Array
    status: Array
    time: Array
    ahead: Array
    """How far the next ceiling reaches."""
    draws: Array
    """The candidates so far. Each folds its number into the key."""


def thinned(
    model: Network,
    state: Array,
    values: Mapping[str, Any],
    key: Array,
    begin: Array,
    end: Array,
    max_events: Any,
    status: Array,
) -> tuple[Array, Array, Array]:
    """As `gillespie.advance`, from the time `begin` to `end`."""
    require_plain_switches(model)
    network, clock = Events(model, values), Clock(model, values, begin, end)
    each = jnp.arange(len(model.reactions))

    def stretch(path: _Path) -> _Path:
        horizon = clock.horizon(path.time, end)

        def candidate(path: _Path) -> _Path:
            def rates_when(time: Array) -> Array:
                return network.rates(path.state, kinetics(model).at(values, horizon.inside(time)))

            until = jnp.minimum(path.time + path.ahead, horizon.end)
            totals = jax.vmap(rates_when)(path.time + (until - path.time) * _SHARES).sum(axis=1)
            ceiling = _HEADROOM * jnp.max(jnp.where(jnp.isfinite(totals), totals, 0.0), initial=0.0)
            uniforms = jax.random.uniform(jax.random.fold_in(key, path.draws), (network.uniforms,))
            wait, pick = uniforms[:2]
            time = jnp.where(ceiling > 0, path.time - jnp.log1p(-wait) / ceiling, jnp.inf)
            rates = rates_when(jnp.minimum(time, until))
            cumulative, height = jnp.cumsum(rates), (1 - pick) * ceiling
            overshot = cumulative[-1] > ceiling
            fires = (time < until) & ~overshot & (height <= cumulative[-1])
            chosen = jnp.argmax((cumulative >= height) & (rates > 0))
            state = jnp.where(fires, network.after(path.state, chosen, uniforms), path.state)
            out_of_events = fires & (jnp.sum(path.fired) >= max_events)
            # Candidates that never fire must end the path too.
            out_of_draws = path.draws / 20 > max_events + 1e4
            return _Path(
                state=state,
                fired=path.fired + (fires & (each == chosen)),
                status=first_failure(
                    INVALID_RATE=~(jnp.all(rates >= 0) & jnp.isfinite(cumulative[-1])),
                    STEP_LIMIT=out_of_events | out_of_draws,
                    WINDOW_TOO_SMALL=~network.is_state(state),
                ),
                time=jnp.where(overshot, path.time, jnp.minimum(time, until)),
                ahead=jnp.where(overshot, (until - path.time) / 2, _CANDIDATES / ceiling),
                draws=path.draws + 1,
            )

        path = lax.while_loop(lambda path: going(path, horizon.end), candidate, path)
        status = jnp.where(jnp.isnan(horizon.end), Status.STEP_LIMIT, path.status)
        return path._replace(time=horizon.resume, status=status.astype(jnp.int32))

    def going(path: _Path, until: Array) -> Array:
        return (path.status == Status.OK) & (path.time < until)

    none = jnp.zeros_like(each)
    first = _Path(state, none, status, time=begin, ahead=end - begin, draws=jnp.int64(0))
    last = lax.while_loop(lambda path: going(path, end), stretch, first)
    return last.state, last.fired, last.status
