"""`likelihood`: check a model against data, choose a route and plan the work."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jax.sharding import Mesh

from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.base import Likelihood
from tensir_jax.likelihoods.covariates import changes_unseen, covariate_names
from tensir_jax.likelihoods.exact_counts.feasibility import require_possible
from tensir_jax.likelihoods.exact_counts.likelihood import CountLikelihood
from tensir_jax.likelihoods.hidden_routes import choose_filter
from tensir_jax.likelihoods.intervals import as_series_list
from tensir_jax.likelihoods.low_rank.counts import count_likelihood
from tensir_jax.likelihoods.low_rank.patterns import pattern_likelihood
from tensir_jax.likelihoods.noisy_counts.likelihood import FilterLikelihood
from tensir_jax.likelihoods.noisy_counts.observations import Exact
from tensir_jax.likelihoods.noisy_counts.plan import (
    filter_supports,
    observation_supports,
    plan_filter,
)
from tensir_jax.likelihoods.options import checked_options
from tensir_jax.likelihoods.piecewise import plan_pieces
from tensir_jax.likelihoods.snapshots.build import as_snapshots, snapshot_likelihood
from tensir_jax.likelihoods.transitions import state_table, transitions, with_reservoirs
from tensir_jax.methods.low_rank.tuning import MAX_RANK, Limits
from tensir_jax.networks.binary import BinaryNetwork
from tensir_jax.networks.network import Network
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.series.series import Series
from tensir_jax.util.limits import MAX_MEMORY, require_positive
from tensir_jax.util.messages import Message, mention

_MAX_STATES, _MAX_STEPS, _MAX_PRODUCTS = 4_000_000, 1_000_000, 20_000


def likelihood(
    model: Network,
    data: Any,
    *,
    method: Literal[
        "auto", "uniformization", "lattice", "laplace", "saddlepoint", "low-rank"
    ] = "auto",
    rtol: float = 1e-10,
    atol: float | None = None,
    observe: Mapping[str, Any] | None = None,
    start: Any = None,
    start_time: Any = None,
    breaks: Any = None,
    covariates: Sequence[str] | None = None,
    times: Any = None,
    window: float = 1.0,
    max_steps: int | None = None,
    max_memory: float = MAX_MEMORY,
    max_states: int = _MAX_STATES,
    max_rank: int = MAX_RANK,
    schedule: Literal["sequential", "batched"] | None = None,
    mesh: Mesh | None = None,
) -> Likelihood:
    """Build the exact log-likelihood of a model's parameters, as a JAX function.

    All planning happens here, once. The result only computes, and new parameter values never
    recompile it. Each parameter is one number, or an array with one value for each interval.

    Args:
        model: The network.
        data: A `Series`, or a list of independent ones that share the parameters, or
            likewise `Snapshots`. For a mutual hazard network, a table of 0/1 mutations.
        method: "uniformization" is Algorithm 2 on a box of states. "lattice" and "laplace" need
            reactions with linearly independent changes. "auto" takes the quickest route that
            meets `rtol`, interval by interval. "saddlepoint" costs the same at any size of the
            counts, and estimates its error where the others prove a bound on it. "low-rank" also
            estimates it, and is for many variables with sparse or weak couplings.
        rtol: The largest truncation error, relative to each interval's probability.
        atol: The largest error of the summed log-likelihood. With it, "auto" may take a route that
            only estimates its error. A job that is too large for the others gets 1e-3.
        observe: For noisy or partial data, the model from `tj.observe` of each column.
        start: With `observe`, the state at `start_time`, or a distribution: a dict in which a
            species has probabilities from count 0, or a list of (state, probability) pairs.
            Several series may each have their own, in a list. For an unknown start, give species
            laws from `tj.observe`, whose new names are parameters. A species may also be text in
            constants and the other species, such as "N - I". "stationary" is the stationary law of
            the rates as they are at `start_time`.
        start_time: The time or date of `start`. The default is that of the first row, and 0
            for snapshots.
        breaks: The dates or times at which parameters change, as a list for all of them or a dict
            of lists. Such a parameter has one value for each piece.
        covariates: Names in the rates or in `observe` that are columns of the data, and not
            parameters. A row's value holds over the interval that ends at that row.
        times: For a mutual hazard network, each sample's age. The default is exponential.
        window: A factor on the size of the windows of states, for chains that need them.
        max_steps: An interval that needs more steps is NaN, with `Status.STEP_LIMIT`.
            The default is 1,000,000, 100,000 for the two binary families, and 20,000 for the
            saddle-point filter.
        max_memory: A job that needs more bytes is refused.
        max_states: With `observe`, a model whose law would spread over more states goes to
            the saddle-point filter. That refuses one that needs a tenth as many nodes.
        max_rank: The highest rank that the low-rank method tries.
        schedule: "batched" runs intervals as wide arrays, and is the default on an accelerator.
            "sequential" runs them in turn, and is the default on a CPU.
        mesh: Devices to spread the intervals over, balanced by cost.

    Raises:
        DataError: The model cannot produce the data at any rates.
        LimitError: The job is past a limit.
    """
    if not isinstance(model, Network):
        raise ModelError("The model must be a tj.Network, such as tj.models.sir(population=261).")
    if atol is not None:
        require_positive(atol=atol)
    limits = Limits.of(max_rank, max_memory)
    if isinstance(model, BinaryNetwork):
        given = {"times": times, "observe": observe, "start": start, "start_time": start_time}
        given |= {"breaks": breaks, "max_steps": max_steps, "mesh": mesh, "schedule": schedule}
        given |= {"covariates": covariates}
        given |= {"window": None if window == 1 else window}
        given |= {"max_states": None if max_states == _MAX_STATES else max_states}
        chosen = {name: value for name, value in given.items() if value is not None}
        return pattern_likelihood(
            model, data, atol, limits, method=method, rtol=rtol, max_memory=max_memory, **chosen
        )
    if times is not None:
        raise ModelError("times= is for mutual hazard networks. A tj.Series holds its own times.")
    is_default, max_steps = max_steps is None, _MAX_STEPS if max_steps is None else max_steps
    options = checked_options(method, rtol, window, max_steps, max_memory, schedule, mesh)
    require_positive(max_states=max_states)
    if cells := as_snapshots(data):
        options = options._replace(atol=atol and float(atol))
        given = {"observe": observe, "start": start, "start_time": start_time, "breaks": breaks}
        return snapshot_likelihood(
            model, cells, options, max_states, covariates=covariates, **given
        )
    series = as_series_list(data)
    covariates = covariate_names(covariates, model, series, observe)
    options = options._replace(covariates=covariates, atol=atol and float(atol))
    timed = model.time is not None
    if timed and method in ("lattice", "laplace", "low-rank"):
        raise ModelError(
            f"The {method} route needs constant rates, and these depend on {model.time}. Leave out "
            + mention("method=")
            + ", or hold the rates still within each interval, with a covariate."
        )
    if observe is None and start is None and start_time is None:
        if not (timed or has_gaps(model, series) or changes_unseen(model, covariates, series)):
            pairs = transitions(model, series)
            require_possible(StateSpace(model), pairs)
            supports = {name: model.supports.get(name, "positive") for name in model.parameters}
            pieces = plan_pieces(supports, breaks, series, pairs.rows, covariates)
            # A limit on the steps that the user set is meant to refuse.
            plan = CountLikelihood.of_any_size if is_default else CountLikelihood.planned
            return count_likelihood(plan, limits, model, pairs, pieces, options)
        series = [with_reservoirs(model, each) for each in series]
    if observe is None:
        observe = {name: Exact(name) for name in model.species if name in series[0]}
    changing = {*model.parameters, *observation_supports(model, observe)}
    if method not in ("auto", "uniformization", "saddlepoint") or mesh is not None:
        raise ModelError(
            "With hidden or missing counts the rows depend on each other, so leave out "
            + mention("method=")
            + Message(" and mesh=. To use several devices, give the mesh to tj.sample.", ".")
        )
    chain, legs, starts, rows = plan_filter(model, series, observe, start, start_time, options)
    supports = filter_supports(model, observe, chain.unknown_start)
    pieces = plan_pieces(supports, breaks, series, rows, covariates, set(supports) - changing)
    if model.time is not None:
        pieces = dataclasses.replace(pieces, covariates=pieces.covariates | {model.time: rows.time})
    unsized = FilterLikelihood(legs, starts, rows, pieces, chain, options, max_states)
    return choose_filter(unsized, max_states, _MAX_PRODUCTS if is_default else options.max_steps)


def has_gaps(model: Network, data: Sequence[Series]) -> bool:
    """Whether some row has a value for one species and none for another."""
    gaps = [np.isnan(state_table(model, series)) for series in data]
    return any(np.any(gap.any(axis=1) & ~gap.all(axis=1)) for gap in gaps)
