"""The routes for exact counts, and how `method="auto"` chooses among them.

To add one, subclass `interface.Route` and put it in `ROUTES`. "auto" takes those that suit the
model, in this order, up to the first that is conclusive. It tries a route on an interval if the
route fits the memory and no later one is cheaper. An interval that a route cannot vouch for goes on
to the next.

Those routes prove their error. The saddle-point route estimates it, so it is not among them. Where
it is allowed and cheaper, it runs first, as the *front* of the plan.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.errors import LimitError, ModelError, TensirWarning
from tensir_jax.likelihoods.exact_counts.box_route import BoxRoute
from tensir_jax.likelihoods.exact_counts.buckets import Stage
from tensir_jax.likelihoods.exact_counts.gap_plan import too_few_events
from tensir_jax.likelihoods.exact_counts.interface import Route
from tensir_jax.likelihoods.exact_counts.lattice_routes import (
    LONG_SERIES,
    LaplaceRoute,
    LatticeRoute,
)
from tensir_jax.likelihoods.exact_counts.saddle_route import COMPILATION, FINER, SaddleRoute
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.networks.analysis.questions import is_opaque
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.status import Status
from tensir_jax.util.limits import require_memory
from tensir_jax.util.messages import mention

ROUTES: tuple[type[Route], ...] = (LaplaceRoute, LatticeRoute, BoxRoute)
_BULKY = 32e6
"""Bytes. A compiled program reserves them for a stage even if that never runs."""


class Group(NamedTuple):
    """The intervals of one bucket, before they are shared among devices. See `buckets.Bucket`."""

    members: np.ndarray
    cost: np.ndarray
    """Of the first route that is tried. It is infinite if the group is too large for any."""
    stages: tuple[Stage, ...] = ()
    rows: tuple[Any, ...] = ()
    eligible: tuple[np.ndarray, ...] = ()
    memory: float = 1.0
    unresolved: int = int(Status.TOLERANCE_NOT_MET)
    is_bulky: bool = False
    """Whether its last stage backs up another proved one, and takes much memory."""


def plan_groups(
    model: Network, pairs: Transitions, options: PlanOptions
) -> tuple[list[Group], Group | None]:
    """Sort the intervals into groups that have one padded shape on every route, and the front."""
    if model.time is not None:
        return _with_the_time(model, pairs, options)
    asked = options.method == SaddleRoute.name
    if asked:
        require_suited(SaddleRoute, model)
        options = options._replace(method="auto")
    granted = asked or options.atol is not None
    saddle = None
    if options.method == "auto" and (granted or options.evaluations):
        saddle = None if SaddleRoute.obstacle(model) else SaddleRoute(model, pairs, options)
    if options.atol is not None:
        options = options._replace(rtol=min(options.rtol, options.atol / len(pairs.start)))
    routes = [route(model, pairs, options) for route in _candidates(model, options.method)]
    label = np.unique([route.labels for route in routes], axis=1, return_inverse=True)[1].ravel()
    # A long series keeps the stages that it does not need, so that other data share its program.
    keep_all = len(label) >= LONG_SERIES
    groups = []
    for members in (np.flatnonzero(label == each) for each in range(label.max() + 1)):
        try:
            groups.append(_group(routes, members, options.max_memory, keep_all))
        except LimitError:
            if saddle is None or not granted or not saddle.suits[members].all():
                raise
            groups.append(_unproved(members))
    front = saddle and _front(saddle, groups, options, asked)
    if front and not (granted or _pays(front, groups, options.evaluations)):
        front = None
    if front and any(is_opaque(tree, model.species) for tree in kinetics(model).trees):
        warnings.warn(
            "A rate is a function with a loop or a large array, so the saddle-point route can look "
            "for its kinks and walls only at some hundreds of states, and could miss one. Write it "
            "as text, or take a route that proves its error, such as "
            + mention('method="uniformization"')
            + ".",
            TensirWarning,
            stacklevel=2,
        )
    if options.evaluations:
        taken = front.members if front else np.zeros(0, int)
        groups = [_in_search(group, routes[-1], taken, options.evaluations) for group in groups]
    return groups, front


def _with_the_time(
    model: Network, pairs: Transitions, options: PlanOptions
) -> tuple[list[Group], Group | None]:
    """The proved routes need constant rates, so the front must take every interval."""
    saddle = SaddleRoute(model, pairs, options)
    for interval in np.flatnonzero(~saddle.suits)[:1]:
        raise too_few_events(pairs, interval)
    groups = [_unproved(np.arange(len(pairs.start)))]
    return groups, _front(saddle, groups, options, asked=True)


def _unproved(members: np.ndarray) -> Group:
    """Intervals that no proved route can take."""
    return Group(members=members, cost=np.full(len(members), np.inf))


def proved_costs(groups: list[Group]) -> np.ndarray:
    """What each interval costs on a proved route."""
    members, costs = map(np.concatenate, zip(*((g.members, g.cost) for g in groups), strict=True))
    return costs[np.argsort(members)]


def _front(
    saddle: SaddleRoute, groups: list[Group], options: PlanOptions, asked: bool
) -> Group | None:
    """The intervals that the saddle-point route tries: all, if it was `asked` for by name."""
    proved = proved_costs(groups)
    cheaper = saddle.plan(np.arange(len(proved))).cost < proved
    if not len(members := np.flatnonzero(saddle.suits & (cheaper | asked))):
        return None
    plan = saddle.plan(members)
    if plan.memory > options.max_memory and not asked and np.isfinite(proved).all():
        return None
    require_memory(plan.memory, options.max_memory, *plan.refusal)
    eligible = np.ones(len(members), bool), asked | (FINER * plan.cost < proved[members])
    return Group(
        members=members,
        stages=plan.stages,
        rows=(plan.rows,) * len(plan.stages),
        eligible=eligible,
        cost=plan.cost,
        memory=plan.memory,
    )


def _pays(front: Group, groups: list[Group], evaluations: int) -> bool:
    """Whether the front saves a search more than its own compilation and that of the check."""
    saved = evaluations * np.sum(proved_costs(groups)[front.members] - front.cost)
    spared = sum(np.isin(group.members, front.members).all() for group in groups)
    # If no proved shape is left in the search, the check must compile one.
    return saved + COMPILATION * min(spared, len(groups) - 1) >= COMPILATION


def _in_search(group: Group, last: Route, taken: np.ndarray, evaluations: int) -> Group:
    """If the `last` route is needed anyway, without those that cannot repay their compilation.

    `taken` are the intervals of the front. What it leaves has few events, so in most data some
    need the last route, and one program then serves every month.
    """
    if not group.stages or group.unresolved == Status.MEMORY_LIMIT:
        return group
    plan, left = last.plan(group.members), ~np.isin(group.members, taken)
    extra = (plan.cost - group.cost)[left]
    if (extra.all() and not (len(taken) and len(extra))) or evaluations * extra.sum() > COMPILATION:
        return group
    kept = [stage in plan.stages for stage in group.stages]
    eligible = tuple(tried & own for tried, own in zip(group.eligible, kept, strict=True))
    return group._replace(eligible=eligible, cost=plan.cost)


def require_suited(route: type[Route], model: Network) -> None:
    if obstacle := route.obstacle(model):
        asked, auto = mention(f'method="{route.name}"'), mention('method="auto"')
        raise ModelError(asked + f" needs {obstacle}. Use " + auto + ".")


def _candidates(model: Network, method: str) -> list[type[Route]]:
    if method == "auto":
        usable = [route for route in ROUTES if not route.obstacle(model)]
        return usable[: [route.conclusive for route in usable].index(True) + 1]
    route = next(route for route in ROUTES if route.name == method)
    require_suited(route, model)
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
    return Group(
        members=members,
        stages=stages,
        rows=rows,
        eligible=eligible,
        cost=np.nan_to_num(least[0], posinf=0.0),
        memory=plans[0].memory,
        unresolved=int(unresolved),
        is_bulky=len(plans) > 1 and plans[-1].memory > _BULKY,
    )
