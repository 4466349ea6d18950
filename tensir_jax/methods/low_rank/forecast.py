"""The law of a chain at several times, as the marginals of its variables and of sums of them.

The train is evolved with weights that suit b = 1, and each marginal is normalised. The error is
estimated by the distance to a solve at the rank below, with other steps. The mass that a train
loses or gains would be cheaper to watch, but it can be ten times too small, or a false alarm.
It does show a reaction that both ranks leave out, so it decides whether to look for one.
"""

import dataclasses
import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.low_rank import tuning, weights
from tensir_jax.methods.low_rank.chains import Chain
from tensir_jax.methods.low_rank.contractions import products, sandwich
from tensir_jax.methods.low_rank.entry import MAX_SUBSTEPS, Plan, jump_rates
from tensir_jax.methods.low_rank.ordering import best_order
from tensir_jax.methods.low_rank.reactions import Reactions
from tensir_jax.methods.low_rank.splitting import LONG_TRAIN, SHARP, evolve, product_train
from tensir_jax.operators.train import marginals
from tensir_jax.status import Status
from tensir_jax.util.refinement import refined_until_met

_FLOOR = 0.1
"""Added to each state's share of f. At 0.01, errors ahead of an epidemic outgrew the epidemic."""
_REBALANCINGS = 3
"""So many other weights are tried. Those of a forecast need not be precise."""
_CHEAP_RANK = 8
"""They are tried up to this rank."""
_TAYLOR_SHARE = 1e-5
"""Of the tolerance: a Taylor series ends after a term this small."""
_NO_LOSS = 1e-10
"""If less than this crosses the species' limits, the mass is 1 and any defect is error."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """A planned job."""

    plan: Plan
    start: Any
    weights: Any
    grid: Any
    """Times from 0 on. Those at the positions `wanted`, which increase, are asked for."""
    wanted: Any
    tol: Any
    summands: Any
    """What each state adds to each sum, from 0 up. Axes: sum, variable, state."""
    counts: int = dataclasses.field(metadata={"static": True})
    """The sums are below this."""


class Marginals(NamedTuple):
    """The first axis of each is the time."""

    of_variables: Any
    of_sums: Any
    mass: Any


class Solved(NamedTuple):
    laws: Marginals
    of_box: Any
    defect: Any
    """How far the logarithm of the mass strays from what the chain really loses."""
    squares: Any
    occupancy: Any
    """The marginals, averaged over time. Axes: site, state."""
    trains: Any
    """At time 0 and at each wanted time, with a mass of 1."""


def weighted_ones(plan: Plan, weights: Array) -> Array:
    """The weighted train of b = 1."""
    return (jnp.exp(-weights) * plan.in_order(plan.chain.exists()))[:, None, :, None]


def _law_of_sum(cores: Array, summands: Array, counts: int) -> Array:
    def site(partial: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        core, added = inputs
        # Axes: state, the sum so far, rank. No probability is rolled past the end.
        shifted = jax.vmap(lambda shift: jnp.roll(partial, shift, axis=0))(added)
        return jnp.einsum("xsa,axb->sb", shifted, core), None

    first = jnp.zeros((counts, cores.shape[1])).at[0, 0].set(1.0)
    return lax.scan(site, first, (cores, summands))[0][:, 0]


@jax.jit
def solve(job: Forecast, params: Any) -> Solved:
    plan, ones, gaps = job.plan, weighted_ones(job.plan, job.weights), jnp.diff(job.grid)
    W, start = plan.operator(params, job.weights), jnp.eye(plan.chain.size)[job.start[plan.order]]
    steps = jnp.repeat(gaps[:, None] / plan.substeps, MAX_SUBSTEPS, axis=1)
    tol = _TAYLOR_SHARE * job.tol * (SHARP if len(W) > LONG_TRAIN else 1)
    J = plan.joint_gains(params, job.weights)
    f, logs = evolve(W, J, product_train(start, plan.rank), steps, plan.substeps, tol)

    def node(f: Array) -> tuple[Array, ...]:
        growth, slope = jax.value_and_grad(sandwich, 1)(ones, W, f)
        jumps = jump_rates(W, slope)
        laws = marginals(f * ones)
        total = laws[0].sum()
        to_face = jnp.abs(jumps.sum(axis=2) * plan.in_order(plan.chain.faces())).sum()
        shares = jnp.stack([products(f, f), laws / total])
        return total, growth / total, to_face / jnp.abs(total), shares

    total, growth, to_face, shares = lax.map(node, f)
    mass = total * jnp.exp(logs + jnp.sum(job.weights * start))
    # d log(mass) / dt = <1, W f> / <1, f>, integrated by the trapezoidal rule.
    lost = jnp.append(0.0, jnp.cumsum(gaps * (growth[1:] + growth[:-1]) / 2))
    defect = jnp.nan_to_num(jnp.max(jnp.abs(jnp.log(mass) - lost)), nan=jnp.inf)
    mass = jnp.where(jnp.trapezoid(jnp.abs(growth), job.grid) < _NO_LOSS, 1.0, mass)[job.wanted]
    f = f.at[:, 0].divide(total[:, None, None, None])[jnp.append(0, job.wanted)]

    def read(f: Array) -> tuple[Array, Array]:
        of_sum = functools.partial(_law_of_sum, f * ones, counts=job.counts)
        sums = jax.vmap(of_sum)(job.summands[:, plan.order])
        return marginals(f * ones)[jnp.argsort(plan.order)], sums

    squares, occupancy = jnp.tensordot(gaps / job.grid[-1], shares[1:] + shares[:-1], 1) / 2
    of_variables, of_sums = lax.map(read, f[1:])
    return Solved(
        laws=Marginals(of_variables=of_variables, of_sums=of_sums, mass=mass),
        of_box=jnp.trapezoid(to_face, job.grid),
        defect=defect,
        squares=squares,
        occupancy=occupancy,
        trains=f,
    )


def _distance(one: Solved, other: Solved | None) -> float:
    """The largest difference in a probability, or in a mean relative to 1 or itself."""
    if other is None or one.laws.of_variables.shape != other.laws.of_variables.shape:
        return np.inf
    found = [np.abs(one.laws.mass - other.laws.mass).max()]
    for p, q in zip(one.laws[:2], other.laws[:2], strict=True):
        counts = np.arange(p.shape[-1])
        means = np.abs((p - q) @ counts) / np.maximum(p @ counts, 1)
        found += [np.abs(p - q).max(initial=0), means.max(initial=0)]
    return float(np.nan_to_num(np.max(found), nan=np.inf, posinf=np.inf))


class Search:
    """Finds a plan that meets the tolerance. `summands` gives `Forecast.summands` for a size."""

    def __init__(self, params: Any, summands: Any, limits: tuning.Limits) -> None:
        self.params, self.summands, self.limits = params, summands, limits
        self.job: Any = None
        self.error = np.inf

    def run(self, chain: Chain, start: np.ndarray, times: np.ndarray, tol: float) -> Status:
        """`times` increase. The results are `job`, `solved` and `error`."""
        chain = chain.planned(self.params)
        if status := tuning.refusal(chain, self.params):
            return status
        # Steps are short at first, while the train finds its directions.
        graded = 1 - np.cos(np.linspace(0, np.pi / 2, tuning.NODES + 1)[:-1])
        grid = np.sort(np.concatenate([max(times[-1], 1e-300) * np.append(graded, 1.0), times]))
        ranks = self.limits.ranks()
        ranks = ranks if len(ranks) > 1 else [ranks[0] // 2, ranks[0]]
        plan = Plan.of(chain, best_order(chain.coupling(self.params)), ranks[0], tuning.NODES)
        wanted, flat = np.searchsorted(grid, times), np.zeros((len(start), chain.size))
        summands, counts = self.summands(chain.size)
        self.job = Forecast(plan, start, flat, grid, wanted, tol, summands=summands, counts=counts)
        lower, errors = None, []
        for rank in ranks:
            self._change(rank=rank)
            if tuning.memory(self.job.plan, len(times)) > self.limits.max_memory:
                return Status.MEMORY_LIMIT
            solved = self._settled()
            solved = self._rebalanced(solved) if rank <= _CHEAP_RANK else solved
            self.error, before = _distance(solved, lower), np.inf
            # `lower` had steps half as long, so until this loop runs the distance covers both.
            while 2 * self.error > tol and self.job.plan.substeps < MAX_SUBSTEPS:
                self._change(substeps=2 * self.job.plan.substeps)
                coarse, solved = solved, self._settled()
                of_steps, of_rank = _distance(solved, coarse), _distance(solved, lower)
                self.error = of_steps + of_rank
                if of_steps < max(tol / 8, min(of_rank, 1e-2) / 4) or of_steps > before / 2:
                    break
                before = of_steps
            self.solved, self.error = solved, 2 * self.error + solved.of_box
            if self.error <= tol and self._misses_a_reaction():
                return self.run(chain.watching_all(), start, times, tol)
            if self.error <= tol:
                return Status.OK
            if not np.isfinite(solved.laws.mass + solved.of_box).all():
                return Status.STEP_LIMIT
            errors.append(self.error)
            lower = solved
            self._change(substeps=max(self.job.plan.substeps // 2, np.int64(1)))
        return tuning.verdict(errors)

    def _misses_a_reaction(self) -> bool:
        """Whether mass is missing, and the law moves once the train has room for all reactions."""
        job, watchful = self.job, self.job.plan.chain.watching_all()
        if self.solved.defect <= job.tol or watchful is job.plan.chain:
            return False
        other = solve(replace(job, plan=replace(job.plan, chain=watchful)), self.params)
        return _distance(self.solved, jax.device_get(other)) > job.tol

    def _change(self, **changes: Any) -> None:
        self.job = replace(self.job, plan=replace(self.job.plan, **changes))

    def _rebalanced(self, solved: Solved) -> Solved:
        """Take other weights, for as long as they lower the defect of the mass."""
        for _ in range(_REBALANCINGS if solved.defect > self.job.tol / 100 else 0):
            of_b = np.exp(-2 * self.job.weights)
            of_f = solved.squares + _FLOOR * solved.squares.max(axis=1, keepdims=True)
            found = self.job.weights + weights.correction(of_b, of_f, 0.0)
            # Constant factors are free. These keep the sum of b f within the range of float64.
            found += np.log(np.exp(-2 * found).sum(axis=1, keepdims=True)) / 2
            job = replace(self.job, weights=found)
            trial = jax.device_get(solve(job, self.params))
            if not trial.defect < solved.defect:
                break
            self.job, solved = job, trial
        return solved

    def _settled(self) -> Solved:
        """A solve whose steps do not break down, and whose box is large enough."""
        self.job, solved = refined_until_met(
            self.job, lambda job: jax.device_get(solve(job, self.params)), self._refined
        )
        return solved

    def _refined(self, job: Forecast, solved: Solved) -> Forecast | None:
        plan = job.plan
        if not np.isfinite(solved.squares).all():
            shorter = replace(job, plan=replace(plan, substeps=2 * plan.substeps))
            return shorter if plan.substeps < MAX_SUBSTEPS else None
        # Negative probabilities show how much of the flow to the faces may be the train's error.
        noise = -min(solved.laws.of_variables.min(), 0)
        if not solved.of_box > max(job.tol / 4, min(10 * noise, 0.01)):
            return None
        assert isinstance(plan.chain, Reactions)
        chain = plan.chain.wider(solved.of_box)
        wider = np.pad(job.weights, ((0, 0), (0, chain.size - plan.chain.size)), "edge")
        summands, counts = self.summands(chain.size)
        plan = Plan.of(chain, plan.order, plan.rank, plan.nodes, plan.substeps)
        return replace(job, plan=plan, weights=wider, summands=summands, counts=counts)
