"""The routes for exact counts, and how `method="auto"` chooses among them.

To add one, subclass `interface.Route` and put it in `ROUTES`. "auto" takes those that suit the
model, in this order, up to the first that is conclusive. It tries a route on an interval if the
route fits the memory and no later one is cheaper. An interval that a route cannot vouch for goes on
to the next.
"""

from typing import Any, NamedTuple

import numpy as np

from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.exact_counts.box_route import BoxRoute
from tensir_jax.likelihoods.exact_counts.buckets import Stage
from tensir_jax.likelihoods.exact_counts.interface import Route
from tensir_jax.likelihoods.exact_counts.lattice_routes import (
    LONG_SERIES,
    LaplaceRoute,
    LatticeRoute,
)
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.networks.network import Network
from tensir_jax.status import Status
from tensir_jax.util.limits import require_memory
from tensir_jax.util.messages import mention

ROUTES: tuple[type[Route], ...] = (LaplaceRoute, LatticeRoute, BoxRoute)


class Group(NamedTuple):
    """The intervals of one bucket, before they are shared among devices. See `buckets.Bucket`."""

    members: np.ndarray
    stages: tuple[Stage, ...]
    rows: tuple[Any, ...]
    eligible: tuple[np.ndarray, ...]
    cost: np.ndarray
    memory: float
    unresolved: int


def plan_groups(model: Network, pairs: Transitions, options: PlanOptions) -> list[Group]:
    """Sort the intervals into groups that have one padded shape on every route."""
    routes = [route(model, pairs, options) for route in _candidates(model, options.method)]
    label = np.unique([route.labels for route in routes], axis=1, return_inverse=True)[1].ravel()
    # A long series keeps the stages that it does not need, so that other data share its program.
    keep_all = len(label) >= LONG_SERIES
    members = (np.flatnonzero(label == each) for each in range(label.max() + 1))
    return [_group(routes, each, options.max_memory, keep_all) for each in members]


def _candidates(model: Network, method: str) -> list[type[Route]]:
    if method == "auto":
        usable = [route for route in ROUTES if not route.obstacle(model)]
        return usable[: [route.conclusive for route in usable].index(True) + 1]
    route = next(route for route in ROUTES if route.name == method)
    if obstacle := route.obstacle(model):
        asked, auto = mention(f'method="{method}"'), mention('method="auto"')
        raise ModelError(asked + f" needs {obstacle}. Use " + auto + ".")
    return [route]


def _group(routes: list[Route], members: np.ndarray, max_memory: float, keep_all: bool) -> Group:
    offered = [route.plan(members) for route in routes]
    smallest = min(offered, key=lambda plan: plan.memory)
    require_memory(smallest.memory, max_memory, *smallest.refusal)
    plans = [plan for plan in offered if plan.memory <= max_memory]
    # Axes: route, interval. The least cost from each route on.
    costs = np.array([plan.cost for plan in plans])
    least = np.minimum.accumulate(costs[::-1])[::-1]
    stages, rows, eligible = zip(
        *(
            (stage, plan.rows, tried)
            for plan, tried in zip(plans, costs <= least, strict=True)
            for stage in plan.stages
            if keep_all or tried.any()
        ),
        strict=True,
    )
    unresolved = Status.BOUND_NOT_MET if plans[-1] is offered[-1] else Status.MEMORY_LIMIT
    cost = np.nan_to_num(least[0], posinf=0.0)
    return Group(members, stages, rows, eligible, cost, plans[0].memory, int(unresolved))
