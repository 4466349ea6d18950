"""Exact counts in a large population, with missing values or with rates that depend on the time."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.covariates import changes_unseen
from tensir_jax.likelihoods.exact_counts.feasibility import require_possible
from tensir_jax.likelihoods.exact_counts.gap_plan import completed, in_gaps
from tensir_jax.likelihoods.exact_counts.likelihood import CountLikelihood
from tensir_jax.likelihoods.exact_counts.routes import require_suited
from tensir_jax.likelihoods.exact_counts.saddle_route import SaddleRoute
from tensir_jax.likelihoods.exact_counts.saddle_stage import inner_times, lattice_basis
from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.likelihoods.options import DEFAULT_ATOL
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.likelihoods.transitions import transitions
from tensir_jax.methods.saddle_point.bridge.missing import MOST_MISSING
from tensir_jax.networks.analysis.intervals import Interval
from tensir_jax.networks.analysis.questions import everywhere, is_opaque, may_jump
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.util.messages import mention


def planned(problem: Problem) -> CountLikelihood:
    """The likelihood by saddle-point bridges, with the same rows as the exact filter gives it."""
    model, data, options = problem.model, problem.data, problem.options
    require_suited(SaddleRoute, model)
    # A row without any counts is passed over only if it would lack too many.
    keep_empty = len(lattice_basis(model)) <= MOST_MISSING
    keep_empty |= changes_unseen(model, options.covariates, data)
    pairs = transitions(model, data, keep_empty=keep_empty)
    if np.isnan(pairs.start[np.diff(pairs.rows.series, prepend=-1) > 0]).any():
        raise ModelError(
            "The first row is the start, so it needs every count. Leave it out, or give "
            + mention("start=")
            + "."
        )
    require_possible(StateSpace(model), pairs.only(~in_gaps(pairs)), options.covariates)
    pieces = problem.pieces(pairs.rows)
    _require_smooth(model, pairs.rows, pieces.covariates)
    options = options._replace(atol=options.atol or DEFAULT_ATOL)
    loglik = CountLikelihood.planned(model, completed(model, pairs)[0], pieces, options)
    # The filter has an entry for every row, and this one none for an empty row that it passes over.
    has_all_rows = pieces.intervals == sum(len(series) - 1 for series in data)
    return dataclasses.replace(loglik, fallback=problem.fallback if has_all_rows else None)


def _require_smooth(model: Network, rows: Rows, covariates: Mapping[str, Any]) -> None:
    """Refuse a rate that may jump between two rows, or that cannot be analysed."""
    clock = [] if model.time is None else [model.time]
    inside = Interval(*(inner_times(rows.time, rows.duration, share, np) for share in (0, 1)))
    ranges = {**everywhere(model), **covariates, **dict.fromkeys(clock, inside)}
    for tree in kinetics(model).trees:
        if is_opaque(tree, [*model.species, *clock]):
            raise ModelError(
                "The saddle-point route must know that the rates are smooth, and one is a function "
                "that cannot be analysed. Write it as text."
            )
        for interval in np.flatnonzero(may_jump(tree, clock, ranges))[:1]:
            raise ModelError(
                f"The saddle-point route needs rates that jump only at rows, and one may jump just "
                f"before {rows.describe(interval)}. Make the time of the jump a constant and add a "
                "row of NaN there, or smooth the jump with sigmoid."
            )
