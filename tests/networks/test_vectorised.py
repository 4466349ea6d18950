"""All rates as one array, against each rate on its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tensir_jax as tj
from tensir_jax.networks.propensities import rate_as_written
from tensir_jax.networks.vectorised import rate_function

SPECIES = [f"X{i}" for i in range(6)]
FORMS = [
    "{p} * {x}",
    "{p}",
    "{p} * {x} * {y} / N",
    "{p} * {x} * (0.5 * ({x} + {y}) / N + 2 * {z} + 3 * (X0 + X1 + a) / N)",
    "{p} * (N - X0 - X1 - X2 - {x})",
    "{p} * (X0 - X1 + X2 + {p} * {x})",
    "{p} * exp(w) * {x} ** 2",
    "{p} / (1 + (N / {x}) ** {q})",
    "where({x} > {q}, {p} * t, max({y}, {z}))",
]


def network(rates):
    reactions = [tj.Reaction({"X0": 1}, rate) for rate in rates]
    noise = {"w": tj.noise.Brownian(1)}
    return tj.Network(dict.fromkeys(SPECIES), reactions, {"N": 70.0}, time="t", noise=noise)


def apart(model, counts, values, xp=np):
    named, values = dict(zip(model.species, counts, strict=True)), {**model.constants, **values}
    rates = [rate_as_written(reaction, named, values, xp) for reaction in model.reactions]
    return xp.stack(xp.broadcast_arrays(counts[0], *rates)[1:])


def random_rates(rng, forms, count):
    def one():
        x, y, z = rng.choice(SPECIES, 3)
        p, q = rng.choice(["a", "b", "N", "1.5", "2"], 2)
        return str(rng.choice(forms)).format(x=x, y=y, z=z, p=p, q=q)

    return [one() for _ in range(count)]


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([5, 40]), st.sampled_from([(), (2, 3)]))
def test_the_rates_are_those_that_are_written(seed, count, shape):
    rng = np.random.default_rng(seed)
    model, counts = network(random_rates(rng, FORMS, count)), rng.uniform(0.1, 9, (6, *shape))
    values = {"a": 0.7, "b": rng.uniform(1, 2, shape[1:]), "t": 0.3, "w": rng.normal(size=shape)}
    found = jax.jit(rate_function(model))(counts, values)
    assert_allclose(found, apart(model, counts, values), rtol=1e-13)


@pytest.mark.slow
def test_derivatives_at_counts_of_zero():
    rates = [f"a / (1 + N / {x})" for x in SPECIES] + [f"b * sqrt({x})" for x in SPECIES]
    model = network([*rates, "a * X0 * (X1 + X2 + X3)", lambda x, p: p["a"] * x["X1"] ** 2])
    point = np.array([0.0, 2, 0, 1, 4, 3]), {"a": 0.7, "b": 1.1}
    expected = jax.jit(jax.jacfwd(lambda *x: apart(model, *x, jnp), (0, 1)))(*point)
    found = jax.jit(jax.jacrev(rate_function(model), (0, 1)))(*point)
    assert found[0][0, 0] == pytest.approx(0.01)
    jax.tree.map(assert_allclose, found, expected)


def test_a_function_gets_one_state_at_a_time():
    def rate(x, p):
        return jax.lax.cond(p["w"] > 0, lambda: x["X1"], lambda: p["N"] * p["a"])

    values = {"a": 2.0, "w": np.array([1.0, -1.0])}
    found = jax.jit(rate_function(network([rate, "X2"])))(np.arange(6.0), values)
    assert found.tolist() == [[1, 140], [2, 2]]


def test_the_program_does_not_grow_with_the_reactions():
    def operations(count):
        model = network(random_rates(np.random.default_rng(0), FORMS[:5], count))
        return len(jax.make_jaxpr(rate_function(model))(np.ones(6), {"a": 1.0, "b": 2.0}).eqns)

    assert operations(400) <= 1.2 * operations(100)
