"""From a problem to the likelihood of snapshots."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from tensir_jax.dynamics.arguments import real_numbers
from tensir_jax.dynamics.one_box.api import known_state
from tensir_jax.dynamics.starts import Start
from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.base import Parameter
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.likelihoods.snapshots.likelihood import Plan, SnapshotLikelihood
from tensir_jax.likelihoods.snapshots.plan import first_region, highest_seen, is_exact
from tensir_jax.likelihoods.snapshots.programs import Setup
from tensir_jax.likelihoods.snapshots.tally import tally
from tensir_jax.methods.one_box.stepping import STEP_RTOL, TIGHTEST

_EXACT_VALUES = 256
"""Fewer values are padded to so many, so that genes share a program."""
_NOISY_VALUES = 64
"""The same with an observation model. Noisy ones cost more."""


def planned(problem: Problem) -> SnapshotLikelihood:
    model, data, observe, options = problem.model, problem.data, problem.observe, problem.options
    law, names = _one_start(problem.starts), options.covariates
    state = known_state(model, None) if law.is_stationary else None
    free = sorted(set(problem.supports) - set(names))
    specs = tuple(Parameter(name, (), problem.supports[name]) for name in free)
    start_time = problem.start_time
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
    tol = options.given_or("rtol", STEP_RTOL) if moves else options.rtol
    if options.atol is not None:
        tol = min(options.atol / rows.cells.sum(), 1e-3)
    tol = np.float64(max(tol, TIGHTEST) if moves else tol)

    region = first_region(
        model, law, state, highest_seen(model, observe, counted.values), options.window
    )
    given = tuple(observe.items()), tuple(spec.name for spec in specs)
    setup = Setup(cast(Any, None), counted, None, None, tol, *given)
    totals = None if state is None else tuple(state.tolist())
    plan = Plan(region, specs, options, law.drawn, totals, moves)
    return SnapshotLikelihood(setup, rows, (law.states, law.weights), plan).in_region(region)


def _one_start(starts: Sequence[Start]) -> Start:
    first = starts[0]
    if not all(
        np.array_equal(a, b) for own in starts for a, b in zip(own[:2], first[:2], strict=True)
    ):
        raise ModelError("The tables of snapshots share one start. Add two likelihoods instead.")
    return first
