"""The order, weights, steps and rank with which an entry meets its tolerance.

Tuning runs on the host. It starts at a low rank, where trials are cheap, and tries the cheapest
remedy first: other weights, then shorter steps, then a higher rank. A remedy is kept only if the
estimate falls, since weights from a poor trial can make it worse.
"""

import dataclasses
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from tensir_jax.errors import LimitError
from tensir_jax.methods.low_rank import weights
from tensir_jax.methods.low_rank.chains import Chain
from tensir_jax.methods.low_rank.entry import MAX_SUBSTEPS, Entry, Found, Plan, solve
from tensir_jax.methods.low_rank.ordering import best_order
from tensir_jax.methods.low_rank.reactions import Reactions
from tensir_jax.methods.low_rank.splitting import LONG_TRAIN, SHARP
from tensir_jax.status import Status
from tensir_jax.util.limits import require_count, require_positive

RANKS = (4, 8, 16, 24, 32, 48, 64, 96, 128)
"""The ranks that are tried. Each is compiled apart, and the work grows with their cubes."""
MAX_RANK = 48
"""The default limit. A solve at this rank takes about a minute."""
NODES = 16
"""The intervals of the first grid in time."""
_MAX_NODES = 512
"""The most. Two trains are stored at each node."""
GRID_TOL = 0.02
"""For `Found.of_grid`. That is the error on half the nodes, and the true one is far smaller."""
_AGES = (4, 6, 10, 16, 24)
"""The numbers of ages that are tried, at an exponential time."""
_AIM = 0.5
"""The share of the tolerance that the train may take."""
_WHOLE_AIM = 0.7
"""The same, together with the box or the ages. The rest is a margin, since rounding alone moves an
estimate, and a plan should hold under `jit` and at nearby parameters."""
_NEAR = 10
"""Other weights or steps seldom gain more than this factor, once a higher rank is helping."""
_WORTHWHILE = 0.6
"""A remedy that takes the estimate below this share of what it was is tried again."""
_HOPELESS = 1.0
"""An estimate this large is out of reach of any rank that can be afforded."""
_JUDGED_AT = 24
"""That is believed from this rank on."""
_ABSURD = 100
"""A log-probability this far above zero is hopeless at any rank."""
_FLOOR = 1e-4
"""Shares of the squared trains below this are mostly error."""


class Limits(NamedTuple):
    max_rank: int
    max_memory: float

    @classmethod
    def of(cls, max_rank: Any, max_memory: Any) -> "Limits":
        """The checked options."""
        require_count(2, max_rank=max_rank)
        require_positive(max_memory=max_memory)
        return cls(int(max_rank), float(max_memory))

    def ranks(self) -> list[int]:
        return [*(rank for rank in RANKS if rank < self.max_rank), self.max_rank]


def memory(plan: Plan, times: int = 0) -> float:
    """About the bytes that a solve needs, with trains at its nodes and at so many other times."""
    rank, size, width = plan.rank, plan.chain.size, plan.layout.width
    # Several copies of the operator are alive, and a gradient stores what each site computes.
    trains = 4 * (plan.nodes + times) * size + 8 * (width * size + plan.chain.gradient_channels)
    if plan.chain.joint_gains() is not None:
        trains += 3 * size * width**2  # The product of an operator and a train, before it is cut.
    return 8.0 * len(plan.order) * (trains * rank**2 + 8 * (width * size) ** 2)


def is_met(found: Found, tol: Any) -> Any:
    """Whether a result may be used."""
    return found.valid & found.suited & (found.error <= tol) & (found.of_grid <= GRID_TOL)


def first_try(
    plan: Plan, params: Any, start: np.ndarray, end: np.ndarray, t: float | None, tol: float
) -> Entry:
    """An entry with the weights of independent variables. No `t` means an exponential time."""
    ages, tol = np.array([t], float), np.float64(tol)
    entry = Entry(plan, start, end, ages=ages, log_shares=np.zeros(1), weights=None, tol=tol)
    if len(start) > LONG_TRAIN:
        entry = replace(entry, sharpness=np.float64(SHARP))
    if t is None:
        entry = _with_ages(entry, *_independent_ages(entry, params), _AGES[0])
    return _with_weights(entry, params, flat=isinstance(plan.chain, Reactions))


def _independent_ages(entry: Entry, params: Any) -> tuple[np.ndarray, np.ndarray]:
    """Ages on a logarithmic grid, and their relative probabilities if the events were independent.

    Each generator is triangular. With its diagonal (a, b), an event is absent at the age s with the
    probability exp(a s), and present with a multiple of exp(a s) (exp((b - a) s) - 1) / (b - a).
    """
    own = weights.independent(entry.plan.chain, params, entry.start, entry.end)
    ages = np.geomspace(1e-8, 1e3, 1000)
    s, a, b = ages[:, None], own[None, :, 0, 0], own[None, :, 1, 1]  # Axes: age, event.
    spread = np.maximum(np.abs(b - a) * s, 1e-300)
    log_present = np.log(-np.expm1(-spread) * s / spread) + np.maximum(b - a, 0) * s
    # The age has the density exp(-s), and the grid's spacing is in proportion to s.
    logs = (a * s + log_present * entry.end[None]).sum(axis=1) + (np.log(ages) - ages)
    return ages, np.exp(logs - logs.max())


def _with_weights(entry: Entry, params: Any, *, flat: bool = False) -> Entry:
    if flat:
        return replace(entry, weights=np.zeros((1, len(entry.start), entry.plan.chain.size)))
    own = weights.independent(entry.plan.chain, params, entry.start, entry.end)
    found = [weights.starting_weights(own, entry.start, entry.end, t) for t in entry.ages]
    return replace(entry, weights=np.stack(found)[:, entry.plan.order])


def _with_ages(entry: Entry, ages: np.ndarray, shares: np.ndarray, count: int) -> Entry:
    """Gauss-Laguerre nodes for the gamma law with the mean and the variance of these ages."""
    from scipy import special, stats

    mean = np.average(ages, weights=shares)
    variance = np.average((ages - mean) ** 2, weights=shares)
    # The age is a sum of exponential waits, one more than the events, which limits the shape.
    shape = np.clip(mean**2 / max(variance, 1e-300), 1.0, entry.end.sum() + 1.0)
    roots = special.roots_genlaguerre(count, shape - 1)[0]
    # SciPy's weights add up to Gamma(shape), which overflows. They are in proportion to
    # x / L_(n+1)(x)^2 (compare Abramowitz and Stegun 25.4.45).
    following = special.eval_genlaguerre(count + 1, shape - 1, roots)
    log_weights = special.log_softmax(np.log(roots) - 2 * np.log(np.abs(following)))
    nodes = roots * mean / shape
    # The rule is for the gamma density, and the age has the density exp(-age).
    log_shares = log_weights - stats.gamma.logpdf(nodes, shape, scale=mean / shape) - nodes
    return replace(entry, ages=nodes, log_shares=log_shares)


def relabelled(entry: Entry, params: Any) -> Entry:
    """The same entry, for parameters of which others may be zero or equal."""
    plan = entry.plan
    chain = plan.chain.planned(params)
    if all(map(np.array_equal, jax.tree.leaves(chain), jax.tree.leaves(plan.chain))):
        return entry
    order = np.asarray(plan.order)
    return replace(entry, plan=Plan.of(chain, order, plan.rank, plan.nodes, int(plan.substeps)))


def refusal(chain: Chain, params: Any) -> Status:
    """Why a planned chain cannot be solved at any rank, if so."""
    if not all(np.isfinite(x).all() for x in weights.terms_of(chain, params)):
        return Status.INVALID_RATE
    return Status.OK if chain.suits(params) else Status.STRONG_COUPLING


def verdict(errors: list[float]) -> Status:
    """The cause of a failure, from the estimate at each rank. If it falls, more rank would help."""
    falling = errors[-1] < _HOPELESS and (len(errors) < 2 or errors[-1] < errors[-2])
    return Status.RANK_LIMIT if falling else Status.STRONG_COUPLING


def tune(entry: Entry, params: Any, limits: Limits) -> tuple[Entry, Found | None, Status]:
    """Plan an entry afresh for parameters in NumPy. The result is None if nothing was solved."""
    chain = entry.plan.chain.planned(params)
    if status := refusal(chain, params):
        return entry, None, status
    t = float(entry.ages[0]) if len(entry.ages) == 1 else None
    plan = Plan.of(chain, best_order(chain.coupling(params)), limits.ranks()[0], NODES)
    ends = np.asarray(entry.start), np.asarray(entry.end)
    search = _Search(first_try(plan, params, *ends, t, float(entry.tol)), params, limits)
    status = search.run()
    return replace(search.entry, is_tuned=np.True_), search.found, status


@dataclasses.dataclass
class _Search:
    entry: Entry
    params: Any
    limits: Limits
    found: Any = None
    _moves: int = 0
    """How often the ages have been placed anew."""

    def run(self) -> Status:
        errors: list[float] = []
        for rank in self.limits.ranks():
            if not self._take(self._changed(rank=rank), always=True):
                return Status.MEMORY_LIMIT
            self._improve(before=errors[-1] if errors else None)
            if not np.isfinite(self.found.squares).all():
                return Status.STEP_LIMIT
            errors.append(float(self.found.of_train))
            hopeless = errors[-1] > _HOPELESS and rank >= _JUDGED_AT
            if not self._is_short() or hopeless or self.found.value > _ABSURD:
                break
        found, tol = self.found, self.entry.tol
        if is_met(found, tol):
            return Status.OK
        if self._is_short():
            return verdict(errors)
        is_narrow = found.of_box > (_WHOLE_AIM - _AIM) * tol
        return Status.WINDOW_TOO_SMALL if is_narrow else Status.STEP_LIMIT

    def _improve(self, before: float | None) -> None:
        """Try all remedies at this rank. `before` is the estimate at the rank below."""
        is_first, is_cheap = before is None, self.entry.plan.rank <= RANKS[1]
        if isinstance(self.entry.plan.chain, Reactions) and is_first and self._is_short():
            # Molecules that pass from one species to the next are far from independent. So no
            # weights are tried first, and those of independent species only second.
            self._take(_with_weights(self.entry, self.params))
        if self._is_short() and self.entry.sharpness == 1 and is_cheap:
            self._take(replace(self.entry, sharpness=np.float64(SHARP)), below=_WORTHWHILE)
        # Without a positive overlap no remedy can show its worth, so a few are taken on trust.
        at_first_rank = self._rebalance, self._shorten, self._rebalance, self._shorten
        for remedy in at_first_rank if is_first else (self._rebalance,):
            if self.found.of_train == np.inf:
                remedy(always=True)
        rank_helped = before is not None and self.found.of_train < before * _WORTHWHILE
        reach = _NEAR * self.entry.tol if rank_helped and not is_cheap else np.inf
        while True:
            if self._widen():
                continue
            is_in_reach = self._is_short() and self.found.of_train <= reach
            if not (is_in_reach and (self._rebalance() or self._shorten())):
                return

    def _is_short(self) -> bool:
        """Whether the train itself is not yet good enough."""
        return self.found.of_train > _AIM * self.entry.tol

    def _changed(self, **changes: Any) -> Entry:
        return replace(self.entry, plan=replace(self.entry.plan, **changes))

    def _take(self, entry: Entry, *, always: bool = False, below: float = 1.0) -> bool:
        """Solve, and go on from there if that is better. Says whether it was much better."""
        if memory(entry.plan) > self.limits.max_memory:
            return False
        found = solve(entry, self.params)
        before = np.inf if always else self.found.of_train
        if always or found.of_train < below * before:
            self.entry, self.found = entry, found
        return always or bool(found.of_train < _WORTHWHILE * before)

    def _rebalance(self, *, always: bool = False) -> bool:
        squares = self.found.squares
        if not np.isfinite(squares).all():
            return False
        change = weights.correction(squares[:, 0], squares[:, 1], _FLOOR)
        return self._take(replace(self.entry, weights=self.entry.weights + change), always=always)

    def _shorten(self, *, always: bool = False) -> bool:
        if (substeps := 2 * self.entry.plan.substeps) > MAX_SUBSTEPS:
            return False
        # Steps that broke down are too long for certain.
        always = always or not np.isfinite(self.found.squares).all()
        if not always and self.found.of_train == np.inf:
            return False
        return self._take(self._changed(substeps=substeps), always=always, below=_WORTHWHILE)

    def _widen(self) -> bool:
        """Enlarge the box, the grid or the ages, if the train is good enough to show the need."""
        entry, found, plan = self.entry, self.found, self.entry.plan
        noticeable = found.of_train if self._is_short() else _WHOLE_AIM * entry.tol - found.of_train
        # Even a rough train gives about the right number of visits to a face.
        if found.of_box > min(noticeable, max(entry.tol, found.of_train / 100)):
            assert isinstance(plan.chain, Reactions)
            try:
                chain = plan.chain.wider(found.of_box)
            except LimitError:
                return False
            plan = Plan.of(chain, plan.order, plan.rank, plan.nodes, plan.substeps)
            more = chain.size - entry.plan.chain.size
            wider = np.pad(entry.weights, ((0, 0), (0, 0), (0, more)), "edge")
            return self._take(replace(entry, plan=plan, weights=wider), always=True)
        if found.of_ages > noticeable:
            count, shares = len(entry.ages), found.posterior
            entry = _with_ages(entry, entry.ages, shares, count)
            # The same number of ages is tried again only if they move, and only a few times.
            self._moves += 1
            if np.abs(np.log(entry.ages / self.entry.ages)).max() < 0.1 or self._moves % 4 == 0:
                if count == _AGES[-1]:
                    return False
                entry = _with_ages(entry, self.entry.ages, shares, _AGES[_AGES.index(count) + 1])
            return self._take(_with_weights(entry, self.params), always=True)
        train_error = found.of_train if self._is_short() else 0
        if found.of_grid > max(GRID_TOL / 2, train_error) and plan.nodes < _MAX_NODES:
            # Twice the nodes with half the steps between them, rounded up, keep the steps' length.
            finer = self._changed(nodes=2 * plan.nodes, substeps=-(-plan.substeps // 2))
            return self._take(finer, always=True)
        return False
