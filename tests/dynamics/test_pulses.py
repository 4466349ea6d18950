"""No jump or pulse in a rate hides from a solver, and each jump's time has its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import poisson

import tensir_jax as tj
from tensir_jax import Reaction
from tensir_jax.dynamics.leaping import Leaper
from tensir_jax.networks.clock import Clock

ROOT_PI = np.sqrt(np.pi)


def made_at(*rates, **options):
    """M is Poisson, and its mean is the area under the rates."""
    reactions = [Reaction({"M": 1}, rate, **options) for rate in rates]
    return tj.Network({"G": 2, "M": None}, [*reactions, Reaction({"G": -1}, "0 * G")], time="t")


def alone(*rates, **options):
    """The same without G, which compiles sooner."""
    return tj.Network({"M": None}, [Reaction({"M": 1}, r, **options) for r in rates], time="t")


def gated(counts, p):
    return 100 * (counts["G"] == 2) * jnp.exp(-(((p["t"] - 37) / 0.01) ** 2))


AREAS = {
    "minutes": (f"60 * (sin({np.pi / 12} * t) > {np.cos(np.pi / 1440)})", 4.0),
    "gated": (gated, ROOT_PI),
    "on a trend": ("0.001 * t + 1e5 * exp(-((t - 61.7) / 1e-5)**2)", 5 + ROOT_PI),
    "tied to a count": ("1e3 * exp(2 - G - ((t - 12.3) / 1e-3)**2)", ROOT_PI),
    "touching": ("0.02 * min(1, 4 * t / 100 * (1 - t / 100))", 4 / 3),
    "a root": ("0.003 * sqrt(t)", 2.0),
    "each week": (lambda _, p: 1e3 * ((p["t"] - 1) % 7 < 1e-4), 1.5),
}


@pytest.mark.parametrize("name", AREAS)
def test_the_clock_resolves_every_pulse(name):
    rate, area = AREAS[name]
    model = made_at(rate)
    clock = Clock(model, {}, 0.0, 100.0)
    horizon, (nodes, weights) = jax.jit(clock.horizon), np.polynomial.legendre.leggauss(10)
    rates = jax.jit(jax.vmap(lambda t: model.operator({}, box={"M": (0, 1)}, time=t).diagonal()))
    now, total, steps = 0.0, 0.0, 0
    while now < 100 and steps < 300:
        end, resume, _ = map(float, horizon(now, 100.0))
        at_g_2 = -np.asarray(rates(now + (end - now) * (1 + nodes) / 2)).reshape(10, 3, 2)[:, 2, 0]
        now, total, steps = resume, total + (end - now) / 2 * weights @ at_g_2, steps + 1
    assert (now, total) == pytest.approx((100, area), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["minutes", "gated"])
def test_every_solver_finds_the_pulses(name):
    model, area = made_at(AREAS[name][0]), AREAS[name][1]
    given = {"start": {"G": 2, "M": 0}, "times": [100.0]}
    assert tj.transient(model, {}, **given).mean("M")[0] == pytest.approx(area, rel=1e-6)
    assert tj.ode(model, {}, **given)["M"][0] == pytest.approx(area, rel=1e-6)
    paths = tj.simulate(model, {}, jax.random.key(0), paths=500, **given)["M"]
    assert paths.mean() == pytest.approx(area, abs=4 * np.sqrt(area / 500))


@pytest.mark.slow
def test_a_law_has_second_derivatives_in_the_times_of_jumps_that_coincide():
    model = alone("2 * (t > s1)", "5 * (t > s2)", "3 * (t >= 1)")

    def none_made(s):
        law = tj.transient(model, {"s1": s[0], "s2": s[1]}, start={"M": 0}, times=[1.5])
        return law.marginal("M", size=1)[0, 0]

    both = jax.jacfwd(lambda s: (jax.grad(none_made)(s),) * 2, has_aux=True)
    curvature, slopes = jax.jit(both)(np.ones(2))
    # The probability is exp(-2 (1.5 - s1) - 5 (1.5 - s2) - 1.5).
    np.testing.assert_allclose(slopes, np.exp(-5) * np.array([2, 5]), rtol=1e-6)
    np.testing.assert_allclose(curvature, np.exp(-5) * np.outer([2, 5], [2, 5]), rtol=1e-6)


@pytest.mark.slow
def test_a_likelihood_has_its_slopes_in_the_times_of_jumps_that_coincide():
    model, params = alone("2 * (t > s1)", "5 * (t > s2)", "3 * (t >= 1)"), {"s1": 1.0, "s2": 1.0}
    loglik = tj.likelihood(model, tj.Series([0, 1.5], {"M": [0, 3]}))
    value, slopes = jax.value_and_grad(loglik)(params)
    assert value == pytest.approx(poisson.logpmf(3, 5), abs=1e-7)
    # The log-probability of 3 has the slope 3 / 5 - 1 in the mean.
    assert jax.tree.map(float, slopes) == pytest.approx({"s1": 0.8, "s2": 2.0}, rel=1e-6)


def from_a_table(_, p):
    return jnp.array([0.0, 4.0, 1.0])[jnp.searchsorted(jnp.array([1.0, 2.0]), p["t"] - p["lag"])]


@jax.jit
def by_search(time):
    passed = jax.lax.while_loop(lambda n: (n < 2) & (n + 1 < time), lambda n: n + 1, 0)
    return jnp.array([0.0, 4.0, 1.0])[passed]


def from_a_loop(_, p):
    return by_search(p["t"] - p["lag"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "listed", "compiled"),
    [(from_a_table, None, False), (from_a_loop, ["1 + lag", "2 + lag"], True)],
)
def test_the_delay_of_a_step_signal_has_its_derivative(rate, listed, compiled):
    model = alone(rate, switch_times=listed)

    @jax.value_and_grad
    def mean(lag):
        return tj.transient(model, {"lag": lag}, start={"M": 0}, times=[3.3]).mean("M")[0]

    assert (jax.jit(mean) if compiled else mean)(0.4) == pytest.approx((4.9, -1.0), rel=1e-6)


@pytest.mark.parametrize(
    "rate", [from_a_loop, "lag * exp(-(t - M)**2)", lambda x, p: p["lag"] * (x["M"] < p["t"])]
)
def test_what_cannot_be_checked_is_said(rate):
    with pytest.raises(tj.TensirWarning, match="switch_times"):
        tj.transient(made_at(rate), {"lag": 0.4}, start={"G": 2, "M": 0}, times=[1.0])


def test_switch_times_are_checked():
    with pytest.raises(tj.ModelError, match="switch_times"):
        made_at(from_a_loop, switch_times=["1 + delay"])
    with pytest.raises(tj.ModelError, match="must be a list"):
        made_at(from_a_loop, switch_times="lag")


def test_leaps_pass_no_pulse():
    model = made_at("1e9 * (abs(t - 3.3) < 1e-4)")
    leaper = Leaper(model, 10.0, np.random.default_rng(0))
    states = leaper.advance(np.array([[2.0] * 20, [1e6] * 20]), {}, 10.0)[0]
    assert states[1].mean() - 1e6 == pytest.approx(2e5, abs=4 * np.sqrt(2e5 / 20))
