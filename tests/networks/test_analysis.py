"""The analysis of expressions, against dense evaluation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.networks.analysis.intervals import Interval, enclose
from tensir_jax.networks.analysis.questions import (
    Answer,
    everywhere,
    is_nonzero,
    is_opaque,
    is_positive,
    may_jump,
    may_kink,
    summands,
)
from tensir_jax.networks.analysis.resolution import unseen
from tensir_jax.networks.analysis.slopes import slope
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.switches import switches
from tensir_jax.networks.network import kinetics

SMOOTH = [
    *("({} + {})", "({} - {})", "({} * {})", "({} / (1 + {}**2))", "({})**2", "({})**3"),
    *("exp(-({})**2)", "exp(-((t - 2.5) / 0.01)**2) * {}", "sin({})", "cos(3 * {})"),
    *("tanh({})", "sigmoid({})", "log(1 + ({})**2)"),
]
ROUGH = [
    *("({} > {})", "({} <= {})", "({} == {})", "({} != {})", "where({} < {}, {}, {})"),
    *("min({}, {})", "max({}, {}, {})", "abs({})", "floor({})", "ceil({})", "where({}, {}, {})"),
    *("({} / {})", "sqrt({})", "log({})", "pow({}, {})", "(abs(t - 2.5) < 0.01) * {}"),
]


def drawn(rng, forms, depth):
    if not depth or rng.random() < 0.15:
        return rng.choice(["X", "t", "k", "X", "t", "0", "1", "3", "0.5"])
    form = rng.choice(forms)
    return "(" + form.format(*(drawn(rng, forms, depth - 1) for _ in range(form.count("{}")))) + ")"


def problems(seed, forms, count):
    """A tree, ranges, and a dense grid over them."""
    rng = np.random.default_rng(seed)
    while count:
        try:
            tree = parse(str(drawn(rng, forms, 3)))
        except tj.ModelError:
            continue
        count -= 1
        X = np.arange(first := rng.integers(0, 4), first + rng.integers(1, 6), dtype=float)
        t = np.linspace(begin := rng.choice([-1, 0, 2.4, 3]), begin + rng.choice([0.2, 1, 4]), 401)
        k = np.linspace(low := rng.choice([-2, 0, 1]), low + rng.choice([0, 0.5, 3]), 7)
        axes = {"X": X, "t": t, "k": k}
        ranges = {name: Interval(x[0], x[-1]) for name, x in axes.items()}
        yield tree, ranges, dict(zip(axes, np.meshgrid(X, t, k, indexing="ij"), strict=True))


def dense(tree, grid):
    with np.errstate(all="ignore"):
        return evaluate(tree, grid, np) + np.zeros(grid["t"].shape)


@pytest.mark.parametrize("seed", range(2))
def test_never_and_always_hold_at_every_point(seed):
    decided = 0
    for tree, ranges, grid in problems(seed, SMOOTH + ROUGH, 150):
        values = dense(tree, grid)
        finite, (low, high) = values[np.isfinite(values)], enclose(tree, ranges)
        rounding = 1e-12 * abs(finite)
        assert np.all((finite >= low - rounding) & (finite <= high + rounding)), tree
        for question, holds in ((is_positive, finite > 0), (is_nonzero, finite != 0)):
            answer = question(tree, ranges, whole=["X"])
            assert answer != Answer.NEVER or not holds.any(), tree
            assert answer != Answer.ALWAYS or holds.all(), tree
            decided += answer != Answer.PERHAPS
        for switch in switches(tree):
            modes = dense(switch.mode, grid)
            changes = np.any(np.diff(modes, axis=1)[np.isfinite(modes[:, 1:] + modes[:, :-1])])
            asked = may_kink if switch.is_kink else may_jump
            assert asked(tree, ["t"], ranges) or not changes, tree
    assert decided > 120


def test_slopes_and_what_samples_miss():
    for tree, _, grid in problems(5, SMOOTH, 150):
        ahead, behind = (dense(tree, grid | {"t": grid["t"] + h}) for h in (1e-7, -1e-7))
        rounding = 1e-7 * (1 + abs(ahead).max())
        found = dense(slope(tree, "t"), grid)
        np.testing.assert_allclose(found, (ahead - behind) / 2e-7, rtol=1e-3, atol=rounding)
        t, values = grid["t"][0, :, 0], dense(tree, grid)[0, :, 0]
        point = {name: x[0, 0, 0] for name, x in grid.items()}
        strays = abs(values - np.interp(t, t[::100], values[::100]))[1:].reshape(4, 100)
        assert np.all(strays.max(axis=1) <= unseen(tree, "t", point, t[::100]) + 1e-4 * rounding)


def test_enclosures_are_the_same_under_jit():
    cases = list(problems(7, SMOOTH + ROUGH, 6))
    found = jax.jit(lambda all: [enclose(c[0], r, jnp) for c, r in zip(cases, all, strict=True)])(
        [jax.tree.map(float, case[1]) for case in cases]
    )
    for (tree, ranges, _), ends in zip(cases, found, strict=True):
        np.testing.assert_allclose(ends, enclose(tree, ranges), rtol=1e-12)


@pytest.mark.parametrize(
    ("rate", "held", "answer"),
    [
        ("c * (phase == 2)", {"X": 0}, Answer.PERHAPS),
        ("c * X / (K + X)", {"X": 0}, Answer.NEVER),
        ("c * X * (X - 1)", {"X": Interval(0, 1)}, Answer.NEVER),
        ("c * (X != 300)", {"X": 300}, Answer.NEVER),
        ("1 + c * X**n", {}, Answer.ALWAYS),
        ("c * (X == 123456)", {}, Answer.PERHAPS),
    ],
)
def test_whether_a_reaction_can_fire(rate, held, answer):
    model = tj.Network({"X": None}, [tj.Reaction({"X": -1}, rate)])
    assert is_nonzero(kinetics(model).trees[0], everywhere(model) | held, whole=["X"]) == answer


def test_sums_are_known_by_their_form():
    species, point = ["A", "B", "C"], {"A": 2.0, "B": 3.0, "C": 5.0, "k": 0.7}
    for text in ("A + B", "k * (1 - (A**2 + 2 * B) / 3) - C", "exp(A)", "k"):
        terms = summands(parse(text), species)
        total = sum(evaluate(term, point, np) for term in terms.values())
        assert total == pytest.approx(evaluate(parse(text), point, np))
    for text in ("A * (1 - B)", "A + (B + C > 9)", "k / (A + B)"):
        assert summands(parse(text), species) is None


KNOTS, LEVELS = np.array([0.5, 1.0, 2.0, 2.5, 4.0]), np.array([0.0, 4.0, 1.0, 7.0, 2.0])
FUNCTIONS = {
    "pulse": lambda X, t, k: k * (X == 2) * jnp.exp(-(((t - 2) / 0.3) ** 2) / 2),
    "interp": lambda X, t, k: X * jnp.interp(t - k, KNOTS, LEVELS),
    "table": lambda X, t, k: jnp.asarray(LEVELS)[jnp.searchsorted(KNOTS[1:], t - k)],
    "own knots": lambda X, t, k: jnp.array([1, k, X])[
        jnp.searchsorted(jnp.array([k, 2]), t, "right")
    ],
    "index": lambda X, t, k: jnp.asarray(LEVELS)[t.astype(int) % 3],
    "weekly": lambda X, t, k: jnp.where((t % 1.5 < k) | ~(X > 1), t // 2, jnp.clip(t, 1, 2)),
    "cond": lambda X, t, k: jax.lax.cond(t > k, lambda: X * t, lambda: jnp.round(t)),
    "smooth": lambda X, t, k: jax.nn.softplus(t - X) + jax.scipy.special.erf(t) / jnp.cosh(k),
    "sums": lambda X, t, k: jnp.tanh(t - KNOTS) @ LEVELS + jnp.max(jnp.sin(k * LEVELS)),
    "steps": lambda X, t, k: jnp.heaviside(t - k, 0.5) + jnp.select([t < 1, t < 3], [k, X], 2.0),
}


def network_of(function):
    rate = lambda counts, p: function(counts["X"], p["t"], p["k"]) + 0 * p["k"]  # noqa: E731
    return tj.Network({"X": None}, [tj.Reaction({"X": 1}, rate)], time="t")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_translated(name):
    (tree,) = kinetics(network_of(FUNCTIONS[name])).trees
    rng = np.random.default_rng(0)
    points = {"X": rng.integers(0, 4, 200) * 1.0, "t": rng.integers(0, 40, 200) / 8}
    points["k"] = rng.integers(0, 8, 200) / 4
    right = jax.jit(jax.vmap(FUNCTIONS[name]))(*points.values())
    np.testing.assert_allclose(evaluate(tree, points, np), right, rtol=1e-12, atol=1e-14)
    low, high = enclose(tree, {n: Interval(x - 0.6, x + 0.7) for n, x in points.items()})
    assert np.all((low <= right) & (right <= high))
    assert np.isfinite(
        enclose(tree, {n: Interval(x + 0.01, x + 0.02) for n, x in points.items()})
    ).all()


def test_a_loop_is_opaque_and_the_rest_is_not():
    def rate(X, t, k):
        return X * jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, t)

    model = network_of(rate)
    (tree,) = kinetics(model).trees
    assert is_opaque(tree, ["t"]) and not is_opaque(tree, ["X", "k"])
    assert may_jump(tree, ["t"], everywhere(model))
    assert is_nonzero(tree, everywhere(model)) == Answer.PERHAPS
    assert is_nonzero(tree, everywhere(model) | {"X": 0}) == Answer.NEVER
