"""One transition probability by the saddle-point method, with its error and status."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point.bridge.chain import Bridge, Resolution
from tensir_jax.methods.saddle_point.bridge.cumulants import cumulants
from tensir_jax.methods.saddle_point.bridge.inversion import inverted
from tensir_jax.methods.saddle_point.bridge.path import action, likely_path, spread, straight
from tensir_jax.methods.saddle_point.bridge.surroundings import (
    error_of_pulses,
    is_alone,
    surroundings,
)
from tensir_jax.methods.saddle_point.small import inverse
from tensir_jax.methods.uniformization.entry import Entry
from tensir_jax.status import Status
from tensir_jax.util.arrays import sum_of

_ROUNDING = 4e-16
"""For each event. The action is a difference of terms as large as their number."""
_SMOOTH = 3e-7
"""The value jumps where the time steps change, which would spoil a table of it. So they aim at
this, however loose the tolerance is. It costs little."""
_SPARE = 1e-4
"""The share of the tolerance that is added to that aim, so that a rough value takes fewer steps."""


def bridge_entry(
    bridge: Bridge, held: Bridge, resolution: Resolution, tolerance: Array, *, for_slopes: bool
) -> Entry:
    """`held` is the same bridge with no derivative in its rates, which only places the nodes.

    The status is `BOUND_NOT_MET` where only a finer resolution could help. `for_slopes` says that
    derivatives will be taken.
    """
    axes = len(bridge.target)
    path = likely_path(held, straight(held, resolution.path_terms))
    precision, roots = spread(path, held.leeway)
    whiten, root = precision.T, inverse(precision.T)
    cost, quadrature_error = action(bridge, path)
    near = surroundings(held, path, whiten, roots, lax.stop_gradient(cost), for_slopes=for_slopes)
    is_minimum = jnp.isfinite(jnp.sum(roots) + precision[-1, -1])
    hopeful = path.settled & is_minimum & near.smooth & (near.error < tolerance)
    alone = near.convex
    if resolution.seeks_rivals:
        alone |= is_alone(held, path, near.detours, hopeful & ~alone & near.dearer)

    aim = jnp.where(hopeful & alone, jnp.minimum(tolerance, _SMOOTH + _SPARE * tolerance), 0.0)
    found = cumulants(bridge, path, (root, whiten), resolution, aim, near.events)
    correction, error = inverted(found.values, axes, resolution)
    log_gaussian = sum_of(jnp.log(whiten[a, a] / np.sqrt(2 * np.pi)) for a in range(axes))
    log_p = correction - cost + log_gaussian
    error += found.error + near.error + quadrature_error + _ROUNDING * near.events
    error += error_of_pulses(held, path, whiten, resolution.time_cells)
    error = jnp.where(jnp.isfinite(log_p + error), error, jnp.inf)

    # Each has its test, its status, and whether a finer resolution may mend it. The first counts.
    failures = [
        (~path.settled, Status.NO_PATH, True),
        (~is_minimum, Status.SECOND_PATH, True),
        (~hopeful, Status.TOLERANCE_NOT_MET, False),
        (~alone, Status.SECOND_PATH, True),
        (error > tolerance, Status.TOLERANCE_NOT_MET, True),
    ]
    status = jnp.int32(Status.OK)
    for failed, cause, mendable in reversed(failures):
        retry = mendable and not resolution.seeks_rivals
        status = jnp.where(failed, np.int32(Status.BOUND_NOT_MET if retry else cause), status)
    return Entry(
        log_p=log_p,
        d_log_t=jnp.zeros(()),
        error_bound=error,
        steps=found.evaluations,
        status=status,
    )
