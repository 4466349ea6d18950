"""Derivatives of rates that pass through 0 / 0 or infinity on the way to a finite value."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy.linalg import expm
from numpy.testing import assert_allclose

import tensir_jax as tj
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse

slow, lengthy = pytest.mark.slow, pytest.mark.lengthy
HILL = "X**n / (K**n + X**n)"
SPELLINGS = [
    HILL,
    "1 / (1 + (K / X)**n)",
    "1 - 1 / (1 + (X / K)**n)",
    "(1 + (K / X)**n)**-1",
    "1 / (1 + K**n * X**-n)",
    "1 / (1 + (X / K)**-n)",
    "sigmoid(n * (log(X) - log(K)))",
    "1 / (1 + exp(n * log(K / X)))",
    "where(X > 0, 1 / (1 + (K / X)**n), 0)",
]
PRECISE = {name: getattr(mp, name) for name in ("exp", "log", "sqrt", "tanh")} | {
    "where": lambda test, yes, no: yes if test else no
}


def assert_derivatives(text, names, point, exact, second=True, **held):
    """In both modes, against differences from the right in 60 digits."""
    tree, x = parse(text), dict(zip(names, map(jnp.float64, point), strict=True))
    way = dict(zip(names, map(jnp.float64, (1.0, 0.7, 0.3)), strict=False))

    def found(x):
        return evaluate(tree, x | held)

    def slope(*axes):
        def precise(*x):
            return eval(exact, PRECISE | held | dict(zip(names, x, strict=True)))

        with mp.workdps(60):
            return float(mp.diff(precise, point, [axes.count(n) for n in names], direction=1))

    def along(slopes):
        return sum(way[name] * slopes[name] for name in names)

    def check(result, wanted):
        assert_allclose(*map(jax.tree.leaves, (result, wanted)), rtol=1e-10, atol=1e-12)

    gradient = {name: slope(name) for name in names}
    check(jax.grad(found)(x), gradient)
    check(jax.jvp(found, (x,), (way,))[1], along(gradient))
    if second:
        bent = {i: along({j: slope(i, j) for j in names}) for i in names}
        check(jax.jvp(jax.grad(found), (x,), (way,))[1], bent)
        check(jax.grad(lambda x: along(jax.grad(found)(x)))(x), bent)


@slow
@pytest.mark.parametrize("text", SPELLINGS)
def test_every_spelling_of_a_hill_function_at_a_count_of_zero(text):
    assert_derivatives(f"v * ({text}) + v", "vKn", (2, 3, 1.5), "v", second=False, X=0.0)
    assert_derivatives(text, "XK", (0, 3), HILL, n=1.0)


@slow
@pytest.mark.parametrize(
    ("text", "point", "X", "exact"),
    [
        ("where(X > 0, a / X, a * b)", (2, 3), 0, "a * b"),
        ("a * exp(-b / X) + a**2", (2, 3), 0, "a**2"),
        ("where(X > 0, a * X * log(b / X), b)", (2, 3), 0, "b"),
        ("where(X > a, (X - a)**b, a * b)", (3, 2), 1, "a * b"),
        ("where(X > a, sqrt(X - a), a * b)", (3, 2), 1, "a * b"),
        ("b * min(a / X, b) + max(a * log(X), a)", (2, 3), 0, "b * b + a"),
        ("a * tanh(b / X) + sqrt(a * X)", (2, 3), 0, "a"),
        ("a / (1 + b / X + a / X) + b", (2, 3), 0, "b"),
        ("a / (1 + (X / b)**2)", (2, 0), 3, "a * b**2 / (b**2 + X**2)"),
        ("max(0, a * X) * b + min(b, 3)", (0, 3), 2, "a * X * b + 3"),
        ("b * abs(X - a)", (2, 3), 2, "b * (a - X)"),
        ("where(a > 0, a * b, 0)", (0, 3), 2, "a * b"),
        ("(a * b)**X", (0, 3), 2, "(a * b)**X"),
        ("a / (1 + exp(b * X)) + a", (2, 1), 708, "a"),
        ("a / (1 + exp(b * X)) + a", (2, 1), 800, "a"),
        ("X**b / (a**b + X**b)", (990, 60), 1000, "X**b / (a**b + X**b)"),
    ],
)
def test_first_and_second_derivatives_in_every_mode(text, point, X, exact):
    assert_derivatives(text, "ab", point, exact, X=float(X))


def test_mass_action_has_no_guards():
    tree = parse("b * S * I / N * (1 - I / K)**2")
    program = jax.make_jaxpr(lambda values: evaluate(tree, values))
    assert "is_finite" not in str(program(dict.fromkeys("bSINK", 1.0)))


def as_function(counts, p):
    X = counts["X"]
    guarded = jnp.where(X > 0, p["g"] * X * jnp.log(p["K"] / X) ** 2, p["nu"])
    return guarded + 1 / (1 + (p["K"] / X) ** p["n"])


AS_TEXT = "where(X > 0, g * X * log(K / X)**2, nu) + 1 / (1 + (K / X)**n)"
PARAMS = {"g": 0.2, "K": 6.0, "nu": 1.0, "n": 1.5, "mu": 1.0}
TOP = 12
COUNTS = np.arange(TOP + 1.0)


def network(rate, constants=None):
    reactions = [tj.Reaction({"X": 1}, rate), tj.Reaction({"X": -1}, "mu * X")]
    return tj.Network(
        {"X": TOP}, reactions, constants or {}, derived={"Z": "where(X > 0, K / X, g)"}
    )


def dense(p):
    """The generator, with no step at X = 0 that needs a guard."""
    X = COUNTS[1:]
    births = p["g"] * X * jnp.log(p["K"] / X) ** 2 + 1 / (1 + (p["K"] / X) ** p["n"])
    births, deaths = jnp.append(p["nu"], births), p["mu"] * COUNTS
    return jnp.diag(births[:-1], -1) + jnp.diag(deaths[1:], 1) - jnp.diag(births + deaths)


def assert_same(transform, found, wanted, params=PARAMS):
    results = [jax.tree.leaves(jax.jit(transform(f))(params)) for f in (found, wanted)]
    assert_allclose(*results, rtol=1e-6, atol=1e-8, equal_nan=False)


@pytest.mark.parametrize("rate", [AS_TEXT, as_function])
def test_the_operator(rate):
    def found(p):
        return COUNTS @ (network(rate).operator(p) @ jnp.ones(TOP + 1))

    assert_same(jax.grad, found, lambda p: COUNTS @ dense(p).sum(axis=1))


@pytest.mark.parametrize(
    "rate", [pytest.param(AS_TEXT, marks=slow), pytest.param(as_function, marks=lengthy)]
)
def test_exact_counts_with_many_parameters(rate):
    loglik = tj.likelihood(network(rate), tj.Series([0, 1], {"X": [0, 3]}))
    assert_same(jax.grad, loglik, lambda p: jnp.log(expm(dense(p))[3, 0]))


@lengthy
def test_the_hessian_in_few_parameters():
    held = {name: PARAMS[name] for name in ("g", "nu", "mu")}
    loglik = tj.likelihood(network(AS_TEXT, held), tj.Series([0, 1], {"X": [0, 3]}))
    free = {"K": 6.0, "n": 1.5}
    assert_same(jax.hessian, loglik, lambda p: jnp.log(expm(dense(held | p))[3, 0]), free)


@lengthy
@pytest.mark.parametrize("method", ["lattice", "laplace"])
def test_the_event_routes(method):
    model = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "b + v / (1 + (K / X)**n)")])
    loglik = tj.likelihood(model, tj.Series([0, 2], {"X": [0, 60]}), method=method)

    def wanted(p):
        births = p["b"] + jnp.append(0, p["v"] / (1 + (p["K"] / np.arange(1, 61)) ** p["n"]))
        return jnp.log(expm(2 * (jnp.diag(births[:-1], -1) - jnp.diag(births)))[60, 0])

    assert_same(jax.grad, loglik, wanted, {"b": 27.0, "v": 5.0, "K": 20.0, "n": 1.5})


@lengthy
def test_a_derived_output_of_the_transient_law():
    def found(p):
        return tj.transient(network(AS_TEXT), p, start={"X": 0}, times=[1.0]).mean("Z")[0]

    def wanted(p):
        law = expm(dense(p))[:, 0]
        return law @ jnp.append(p["g"], p["K"] / COUNTS[1:]) / law.sum()

    assert_same(jax.grad, found, wanted)


@lengthy
def test_the_filter_with_a_guarded_observation():
    observe = {"y": tj.observe.Poisson("Z * exp(-n / X) + nu")}
    data = tj.Series([1.0], {"y": [2]})
    loglik = tj.likelihood(network(AS_TEXT), data, observe=observe, start={"X": 0}, start_time=0.0)

    def wanted(p):
        mean = p["nu"] + jnp.append(0, p["K"] / COUNTS[1:] * jnp.exp(-p["n"] / COUNTS[1:]))
        return jnp.log(expm(dense(p))[:, 0] @ (mean**2 * jnp.exp(-mean) / 2))

    assert_same(jax.grad, loglik, wanted)
