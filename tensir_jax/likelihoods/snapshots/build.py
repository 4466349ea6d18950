"""From the arguments of `likelihood` to the likelihood of snapshots."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from tensir_jax.dynamics.arguments import real_numbers
from tensir_jax.dynamics.one_box.api import known_state
from tensir_jax.dynamics.starts import checked_start
from tensir_jax.errors import DataError, ModelError
from tensir_jax.likelihoods.base import Parameter
from tensir_jax.likelihoods.covariates import covariate_names, require_used
from tensir_jax.likelihoods.noisy_counts.plan import filter_supports, observation_supports
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.snapshots.likelihood import Plan, SnapshotLikelihood
from tensir_jax.likelihoods.snapshots.plan import first_region, highest_seen, is_exact
from tensir_jax.likelihoods.snapshots.problem import Problem
from tensir_jax.likelihoods.snapshots.tally import observed_columns, tally
from tensir_jax.methods.one_box.stepping import STEP_RTOL, TIGHTEST
from tensir_jax.networks.network import Network
from tensir_jax.series.snapshots import Snapshots
from tensir_jax.util.messages import mention

_EXACT_VALUES = 256
"""Fewer values are padded to so many, so that genes share a program."""
_NOISY_VALUES = 64
"""The same with an observation model. Noisy ones cost more."""
_USUAL_RTOL = 1e-10


def as_snapshots(data: Any) -> list[Snapshots] | None:
    """The data as a list, if they are snapshots."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    found = [item for item in items if isinstance(item, Snapshots)]
    if found and len(found) < len(items):
        raise DataError("A list cannot mix Snapshots with other data. Add two likelihoods instead.")
    return found or None


def snapshot_likelihood(
    model: Network,
    data: Sequence[Snapshots],
    options: PlanOptions,
    max_states: float,
    *,
    observe: Any,
    start: Any,
    start_time: Any,
    covariates: Any,
    breaks: Any,
) -> SnapshotLikelihood:
    if breaks is not None:
        raise ModelError(
            "Snapshots take no " + mention("breaks") + ". Write the change into a rate, as in "
            'where(t > 30, k1, k0), and give the network time="t".'
        )
    if options.method != "auto" or options.mesh is not None:
        raise ModelError(
            "Snapshots have one route. Leave out " + mention("method=") + " and mesh=."
        )
    if start is None and model.start is None:
        raise ModelError(
            "Snapshots need the law that the cells start from. Give "
            + mention('start="stationary"')
            + ", a state or a distribution."
        )
    if observe is not None:
        observation_supports(model, observe)
    law = checked_start(model, {} if start is None else start)
    state = known_state(model, None) if law.is_stationary else None
    observe = observed_columns(model, data, observe)
    names = covariate_names(covariates, model, cast(Any, data), observe)
    supports = filter_supports(model, observe, law.drawn)
    require_used(names, supports)
    specs = tuple(
        Parameter(n, (), cast(Any, supports[n])) for n in sorted(supports) if n not in names
    )

    begins = real_numbers(0.0 if start_time is None else start_time, "start_time")
    if begins.shape not in ((), (len(data),)) or not np.isfinite(begins).all():
        raise ModelError("start_time must be a finite number, or a list with one for each table.")
    counted, rows = tally(
        data,
        observe,
        names,
        np.broadcast_to(begins, len(data)).tolist(),
        timeless=law.is_stationary and model.time is None,
        least=_EXACT_VALUES if is_exact(model, observe) else _NOISY_VALUES,
        max_memory=options.max_memory,
    )
    passes = bool(np.any(counted.times > counted.start_times[:, None]))
    moves = passes and (model.time is not None or not law.is_stationary)
    tol = STEP_RTOL if moves and options.rtol == _USUAL_RTOL else options.rtol
    if options.atol is not None:
        tol = min(options.atol / rows.cells.sum(), 1e-3)
    tol = np.float64(max(tol, TIGHTEST) if moves else tol)

    region = first_region(
        model, law, state, highest_seen(model, observe, counted.values), options.window
    )
    given = tuple(observe.items()), tuple(spec.name for spec in specs)
    problem = Problem(cast(Any, None), counted, None, None, tol, *given)
    totals = None if state is None else tuple(state.tolist())
    plan = Plan(region, specs, options, law.drawn, totals, moves, max_states)
    return SnapshotLikelihood(problem, rows, (law.states, law.weights), plan).in_region(region)
