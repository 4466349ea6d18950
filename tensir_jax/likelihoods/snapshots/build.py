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
from tensir_jax.likelihoods.snapshots.plan import first_region, highest_seen, is_exact, mixture
from tensir_jax.likelihoods.snapshots.programs import Setup
from tensir_jax.likelihoods.snapshots.splicing import splicing_of
from tensir_jax.likelihoods.snapshots.tally import tally
from tensir_jax.methods.one_box.stepping import STEP_RTOL, TIGHTEST
from tensir_jax.networks.network import kinetics

_EXACT_VALUES = 256
"""Fewer values are padded to so many, so that genes share a program."""
_NOISY_VALUES = 64
"""The same with an observation model. Noisy ones cost more."""
_MOST_GROUPS = 36
"""A covariate with more values than a figure has panels tells cells apart, and not experiments."""


def planned(problem: Problem) -> SnapshotLikelihood:
    model, data, observe, options = problem.model, problem.data, problem.observe, problem.options
    starts, start_numbers = _distinct_starts(problem.starts)
    law, names = mixture(starts), options.covariates
    state = known_state(model, None) if law.is_stationary else None
    free = sorted(set(problem.supports) - set(names))
    specs = tuple(Parameter(name, (), problem.supports[name]) for name in free)
    start_time = problem.start_time
    begins = real_numbers(0.0 if start_time is None else start_time, "start_time")
    if begins.shape not in ((), (len(data),)) or not np.isfinite(begins).all():
        raise ModelError("start_time must be a finite number, or a list with one for each table.")
    per_cell = _per_cell(problem, law)
    least = _EXACT_VALUES if is_exact(model, observe) else _NOISY_VALUES
    counted, rows, start_of_condition = tally(
        data,
        observe,
        names,
        np.broadcast_to(begins, len(data)).tolist(),
        start_numbers,
        per_cell=per_cell,
        timeless=law.is_stationary and model.time is None,
        least=least,
        max_memory=options.max_memory,
    )
    passes = bool(np.any(counted.times > counted.start_times[:, None]))
    moves = passes and (model.time is not None or not law.is_stationary)
    tol = options.given_or("rtol", STEP_RTOL) if moves else options.rtol
    if options.atol is not None:
        tol = min(options.atol / rows.cells.sum(), 1e-3)
    tol = np.float64(max(tol, TIGHTEST) if moves else tol)

    seen = highest_seen(model, observe, counted.values)
    splicing = splicing_of(model, observe, counted.values) if law.is_stationary else None
    region = first_region(model, law, state, seen, options.window, for_bursts=splicing is None)
    setup = Setup(
        job=cast(Any, None),  # `in_region` fills in all that depends on the box.
        tally=counted,
        tol=tol,
        start_numbers=start_of_condition if len(starts) > 1 else None,
        observe=tuple(observe.items()),
        names=tuple(free),
        per_cell=per_cell,
        splicing=splicing,
    )
    totals = None if state is None else tuple(state.tolist())
    plan = Plan(
        region=region,
        specs=specs,
        options=options,
        drawn=law.drawn,
        state=totals,
        moves=moves,
        least=least,
    )
    listed = tuple((start.states, start.weights) for start in starts)
    return SnapshotLikelihood(problem=setup, rows=rows, listed=listed, plan=plan).in_region(region)


def _per_cell(problem: Problem, start: Start) -> tuple[str, ...]:
    """The covariates with many values that the law of the counts does not depend on."""
    of_law = {*kinetics(problem.model).used, *start.supports}

    def values(name: str) -> int:
        return len({x for table in problem.data if name in table for x in table[name].tolist()})

    names = [name for name in problem.options.covariates if name not in of_law]
    return tuple(name for name in names if values(name) > _MOST_GROUPS)


def _distinct_starts(starts: Sequence[Start]) -> tuple[list[Start], list[int]]:
    """Those that differ, in the order of the tables, and each table's place among them.

    Only starts that list their states can differ: `starts_of` refuses any other mix.
    """
    distinct, numbers = [], []
    for start in starts:
        equal = (
            number
            for number, other in enumerate(distinct)
            if np.array_equal(start.states, other.states)
            and np.array_equal(start.weights, other.weights)
        )
        numbers.append(next(equal, len(distinct)))
        if numbers[-1] == len(distinct):
            distinct.append(start)
    return distinct, numbers
