"""Nascent and mature counts at rest under instant bursts, with no box.

Bursts make X, which turns into Y, which decays. Their tails are long on both axes, so a box would
dwarf the data. But molecules do not interact, so the law is compound Poisson: a cell holds the sum
of what is left of each past burst. If one molecule of age t is seen as X with the probability A(t)
and as Y with B(t), a burst of that age with the mean size b leaves (i, j) with the probability

    C(i + j, i) (b A)^i (b B)^j / (1 + b A + b B)^(i + j + 1).

Its integral over t, times the rate of bursts, is the *intensity* L(i, j). Panjer's recursion gives

    x p(x, y) = the sum over i and j of i L(i, j) p(x - i, y - j),

which needs no count above those of the data, and subtracts nothing. The integral is by the
trapezoidal rule in the logarithm of t, and every second node gives the estimate of its error.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from tensir_jax.autodiff.control import first_failure
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.trees import Node, uses
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.reaction import fixed_change
from tensir_jax.observations.base import Observation, emission
from tensir_jax.observations.families import Binomial, Exact
from tensir_jax.util.arrays import padded_size

_NODES = 1024
"""Half of them already hold all digits for counts in the hundreds."""
_FIRST_NODE = -3.7
"""The ages are exp(s - exp(-s)) in some unit, which here is 1e-19."""
_LIFETIMES = 50.0
"""The ages end where a molecule survives with a probability of exp(-50), over the burst's size."""
_LONGEST = 1024
"""The most counts on an axis. A law with a higher mean could leave the range of float64."""
_MOST_STATES = 10**5
"""The work is their square, and up to here no binomial coefficient passes 1e200."""
_SMALLEST = 1e-100
"""An intensity below this may have lost terms to underflow."""
_LOWEST_LOG = -200.0
"""Those losses cannot show in a log-probability above this."""
_LARGEST_EXPONENT = 600.0
"""The recursion starts no lower than the exponential of minus this."""


class Splicing(NamedTuple):
    """The places of the reactions in the model, and for X and Y how each is seen."""

    burst: int
    splicing: int
    decay: int
    loss: int | None
    """A decay of X, if the model has one."""
    columns: tuple[int | None, ...]
    captures: tuple[Node | None, ...]
    """The probability of a binomial observation."""
    sizes: tuple[int, ...]
    """The counts that are computed."""


def splicing_of(model: Network, observe: Mapping[str, Observation], values: Any) -> Splicing | None:
    """The plan for these cells at rest, if the model has this form and each column is a species."""
    bursts = kinetics(model).bursts
    if len(bursts) != 1 or [*model.species.values()] != [None, None] or model.time is not None:
        return None
    x, y = (list(model.species)[at] for at in (bursts[0].species, 1 - bursts[0].species))
    # Each role's fixed change of X and Y, and the one count that its rate is proportional to.
    roles = {(0, 0, None): "burst", (-1, 1, x): "splicing", (0, -1, y): "decay", (-1, 0, x): "loss"}
    places: dict[str, Any] = {}
    for index, rate in enumerate(kinetics(model).factored):
        change, factors = fixed_change(rate.reaction), rate.factors
        is_plain = len(factors) < 2 and all(factor.kind == "name" for factor in factors)
        role = roles.get(
            (change.get(x, 0), change.get(y, 0), factors[0].value if factors else None)
        )
        if callable(rate.reaction.rate) or not is_plain or role is None or role in places:
            return None
        places[role] = index
    if places.get("burst") != bursts[0].reaction or not {"splicing", "decay"} <= set(places):
        return None

    seen: dict[str, tuple[int, Node | None, int]] = {}
    for column, observation in enumerate(observe.values()):
        count, *rest = emission(observation).trees
        own, is_species = (
            values[:, column],
            count.kind == "name" and count.value in {x, y} - {*seen},
        )
        is_thinned = type(observation) in (Exact, Binomial) and not any(
            uses(each, [x, y, *model.derived]) for each in rest
        )
        if not (is_species and is_thinned and np.all(own == np.abs(np.round(own)))):
            return None
        seen[count.value] = (
            column,
            rest[0] if rest else None,
            int(padded_size(max(own.max() + 1, 16), 2)),
        )
    columns, captures, sizes = zip(
        *(seen.get(name, (None, None, 1)) for name in (x, y)), strict=True
    )
    if max(sizes) > _LONGEST or sizes[0] * sizes[1] > _MOST_STATES:
        return None
    places.setdefault("loss", None)
    return Splicing(**places, columns=columns, captures=captures, sizes=sizes)


def log_probabilities(
    plan: Splicing, model: Network, values: Mapping[str, Any], rows: Array, tol: Array
) -> tuple[Array, Array, Array]:
    """Of each row of observed counts, with its estimated error and its status."""
    constants = [rate.rate_constant(values) for rate in kinetics(model).factored]
    size = jnp.asarray(evaluate(kinetics(model).bursts[0].mean, values, jnp), float)
    captures = [
        jnp.asarray(column is not None if tree is None else evaluate(tree, values, jnp), float)
        for column, tree in zip(plan.columns, plan.captures, strict=True)
    ]
    leaving = constants[plan.splicing] + (0.0 if plan.loss is None else constants[plan.loss])
    weights, nascent, mature = _survival(leaving, constants[plan.decay], size, sum(plan.sizes))
    # Axis: age. These are b A and b B.
    of_x, of_y = (
        size * captures[0] * nascent,
        size * captures[1] * constants[plan.splicing] * mature,
    )
    weights = constants[plan.burst] * weights / (1 + of_x + of_y)
    powers = [
        _powers(x / (1 + of_x + of_y), n) for x, n in zip((of_x, of_y), plan.sizes, strict=True)
    ]

    def intensities(every: int) -> tuple[Array, Array]:
        """L, and its sum over all counts but (0, 0)."""
        own = every * weights[::every]
        table = (own[:, None] * powers[0][::every]).T @ powers[1][::every]
        return table * _binomials(*plan.sizes), own @ (of_x + of_y)[::every]

    (table, total), (rough, rough_total) = intensities(1), lax.stop_gradient(intensities(2))
    is_tall = plan.sizes[0] > plan.sizes[1]
    first = jnp.minimum(lax.stop_gradient(total), _LARGEST_EXPONENT)
    p = _panjer(table if is_tall else table.T, jnp.exp(-first))
    x, y = (
        jnp.zeros(len(rows), int) if at is None else rows[:, at].astype(int) for at in plan.columns
    )
    logs = jnp.log(p[x, y] if is_tall else p[y, x]) + first - total

    # A cell's probability is a sum of products, each of at most one intensity for each molecule.
    relative = jnp.where(table > _SMALLEST, jnp.abs(rough / table - 1), 0.0).at[0, 0].set(0.0)
    error = lax.stop_gradient(jnp.max(relative) * (x + y) + jnp.abs(rough_total - total))
    rates, shares = jnp.stack([*constants, size]), jnp.stack(captures)
    status = first_failure(
        INVALID_RATE=~jnp.all((rates >= 0) & (rates < np.inf)),
        INVALID_INPUT=~jnp.all((shares >= 0) & (shares <= 1)),
        UNDERFLOW=~(jnp.isfinite(logs) & (logs > _LOWEST_LOG)),
        NOT_CONVERGED=~(error <= tol),
    )
    return logs, error, status


def _survival(leaving: Array, decay: Array, size: Array, counts: int) -> tuple[Array, Array, Array]:
    """The rule's weights, A, and B over the rate of splicing, at each of its ages."""
    slow = jnp.where(leaving > decay, decay, leaving)
    fast = leaving + decay - slow
    # The highest counts are left only by bursts that are about this young.
    unit = 1 / (fast * counts)
    last = jnp.log((_LIFETIMES + jnp.log1p(size)) / (slow * unit))
    unit, step = lax.stop_gradient((unit, (last - _FIRST_NODE) / (_NODES - 1)))
    s = _FIRST_NODE + step * jnp.arange(_NODES)
    ages = unit * jnp.exp(s - jnp.exp(-s))
    # B is (exp(-slow t) - exp(-fast t)) / (fast - slow), with a series where the two are close.
    gap = (fast - slow) * ages
    is_close = gap < 0.01
    near, far = jnp.where(is_close, gap, 0.0), jnp.where(is_close, 1.0, gap)
    series = functools.reduce(lambda rest, n: 1 - near / n * rest, range(8, 1, -1), 1.0)
    mature = ages * jnp.exp(-slow * ages) * jnp.where(is_close, series, -jnp.expm1(-far) / far)
    return step * ages * (1 + jnp.exp(-s)), jnp.exp(-leaving * ages), mature


def _powers(x: Array, count: int) -> Array:
    """Axes: age, exponent from 0. The first power keeps its derivative at 0."""
    n, is_positive = np.arange(count)[None], (x > _SMALLEST**2)[:, None]
    higher = jnp.exp(n * jnp.log(jnp.where(is_positive, x[:, None], 1.0))) * is_positive
    return jnp.where(n == 0, 1.0, jnp.where(n == 1, x[:, None], higher))


@functools.lru_cache(maxsize=8)
def _binomials(rows: int, columns: int) -> np.ndarray:
    """C(i + j, i), by Pascal's rule."""
    table = np.ones((rows, columns))
    for row in range(1, rows):
        table[row] = np.cumsum(table[row - 1])
    return table


def _panjer(intensities: Array, first: Array) -> Array:
    """The law with `first` at (0, 0), row by row."""
    rows, columns = intensities.shape
    n = np.arange(columns)
    apart = (n[:, None] - n[None]).clip(0)
    # Row 0 obeys the recursion along its own axis, which is a triangular system.
    system = np.diag(np.maximum(n, 1)) - apart * intensities[0][apart]
    lowest = solve_triangular(system, first * (n == 0), lower=True)
    # i L(i, j), with i falling, and then zeros for the rows that are not known yet.
    weighted = jnp.pad((np.arange(rows)[:, None] * intensities)[::-1], ((0, rows), (0, 0)))

    def fill(row: Array, p: Array) -> Array:
        pairs = lax.dynamic_slice_in_dim(weighted, rows - 1 - row, rows).T @ p
        # Each line of the pairs moves one further to the right, so that their sum convolves.
        skewed = jnp.pad(pairs, ((0, 0), (0, columns))).ravel()[:-columns].reshape(columns, -1)
        return p.at[row].set(jnp.sum(skewed[:, :columns], axis=0) / row)

    return lax.fori_loop(1, rows, fill, jnp.zeros((rows, columns)).at[0].set(lowest))
