"""Profile likelihoods whose curves are known in closed form."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tensir_jax as tj
from tensir_jax.likelihoods.base import Parameter
from tests.inference.toys import toy

Z = stats.norm.ppf(0.975)
SHARE = (Parameter("rate"), Parameter("rho", support="unit"))


def banana(params, data):
    """log alpha is normal with the sd 1/2, and log beta follows its square."""
    a, b, (noise, hole) = jnp.log(params["alpha"]), jnp.log(params["beta"]), data
    # The noise is rough, as that of a route which chooses its nodes afresh at each point.
    rough = noise * jnp.sin(jnp.round(1e5 * a) + jnp.round(1e5 * b) ** 2)
    value = -2 * a**2 - 200 * (b - a**2 - 1) ** 2 + rough * (1 + a + b - jnp.round(a + b, 3))
    return jnp.where(jnp.abs(a - 0.5) < hole, jnp.nan, value)[None]


def reported(params, data):
    """A Poisson count of reports, and a second one that sees the rate itself, with a weight."""
    (seen, direct, weight), mean = data, params["rate"] * params["rho"]
    return jnp.stack(
        [seen * jnp.log(mean) - mean, weight * (direct * jnp.log(params["rate"]) - params["rate"])]
    )


def poisson_ends(count):
    def fall(mean):
        return stats.poisson.logpmf(count, count) - stats.poisson.logpmf(count, mean) - Z**2 / 2

    return optimize.brentq(fall, 1e-3, count), optimize.brentq(fall, count, 10 * count)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_curved_ridge(noise):
    found = tj.profile(toy(banana, (noise, 0)), "alpha")
    a = np.log(found.values)
    assert_allclose(np.log(found.interval), [-Z / 2, Z / 2], atol=1e-4 + noise)
    assert_allclose(found.loglik, -2 * a**2, atol=1e-4 + 3 * noise)
    assert_allclose(np.log(found.params["beta"]), a**2 + 1, atol=1e-2)
    assert 10 < len(a) < 25 and np.all(np.diff(a) > 0)


def test_given_values_a_level_and_a_fixed_parameter():
    loglik = toy(reported, (30, 0, 0), SHARE)
    found = tj.profile(loglik, "rate", fixed={"rho": 0.5}, values=[80, 20, 60])
    assert_allclose(found.interval, 2 * np.array(poisson_ends(30)), rtol=1e-4)
    assert_allclose(found.loglik, 30 * np.log([40, 10, 30]) - np.array([40, 10, 30]))
    assert found.params["rho"].tolist() == [0.5] * 3
    found = tj.profile(toy(banana, (0, 0)), "alpha", level=0.5)
    assert_allclose(np.log(found.interval), stats.norm(0, 0.5).interval(0.5), atol=1e-3)


@pytest.mark.slow
def test_a_level_ridge_gives_an_open_interval():
    loglik = toy(reported, (30, 0, 0), SHARE)
    with pytest.warns(tj.TensirWarning, match="no upper limit on rate"):
        found = tj.profile(loglik, "rate")
    assert found.interval == (pytest.approx(poisson_ends(30)[0], rel=1e-3), np.inf)
    assert tj.plot.profile(found).axes[0].get_xscale() == "log"
    with pytest.warns(tj.TensirWarning, match="limit on rho"):
        assert tj.profile(loglik, "rho").interval == (0, 1)


def test_a_maximum_at_the_edge_of_a_range():
    loglik = toy(reported, (30, 27, 1), SHARE)

    def total(rate, rho):
        return 30 * np.log(rate * rho) - rate * rho + 27 * np.log(rate) - rate

    def end(curve, *bracket):
        return optimize.brentq(lambda x: curve(x) - total(28.5, 1) + Z**2 / 2, *bracket)

    with pytest.warns(tj.TensirWarning, match="no upper limit on rho"):
        found = tj.profile(loglik, "rho", values=[0.5, 1])
    assert_allclose(found.loglik, [total(38, 0.5), total(28.5, 1)])
    low = end(lambda rho: total(57 / (1 + rho), rho), 0.1, 1)
    assert found.interval == (pytest.approx(low, rel=1e-3), 1)
    # rho is 1 at the maximum, and has to come back from there as the rate passes 30.
    found = tj.profile(loglik, "rate", start={"rate": 28.5, "rho": 1 - 1e-13})
    assert found.interval[1] == pytest.approx(end(lambda x: total(x, 30 / x), 30, 99), rel=1e-3)


@pytest.mark.slow
def test_failures_of_the_likelihood():
    with pytest.warns(tj.TensirWarning, match="is NaN at alpha"):
        found = tj.profile(toy(banana, (0, 0.15)), "alpha")
    assert_allclose(np.log(found.interval), [-Z / 2, Z / 2], atol=1e-4)
    with pytest.warns(tj.TensirWarning, match="upper end of the interval is unknown.*max_steps"):
        found = tj.profile(toy(banana, (0, 0), limit=1.5), "alpha")
    assert np.log(found.interval[0]) == pytest.approx(-Z / 2, abs=1e-4)
    assert np.isnan(found.interval[1])
    legend = tj.plot.profile(dataclasses.replace(found, name="$a")).axes[0].get_legend()
    assert legend.get_texts()[0].get_text() == "95% interval: 0.3753 to ?"


def two_peaks(params, gap):
    x = params["x"]
    return (jnp.logaddexp(-(x[1] ** 2) / 2, 1 - (x[1] - gap) ** 2 / 2) - (x[0] - x[1]) ** 2)[None]


def test_a_higher_maximum_on_the_way_or_among_the_values():
    specs = (Parameter("x", (2,), "real"),)
    with pytest.warns(tj.TensirWarning, match="higher than the first"):
        found = tj.profile(toy(two_peaks, 4.0, specs), "x[1]")
    assert (found.estimate, found.interval[1]) == pytest.approx((4, 4 + Z), abs=0.01)
    with pytest.warns(tj.TensirWarning) as caught:
        found = tj.profile(toy(two_peaks, 20.0, specs), "x[1]", values=[0, 19.5])
    assert "several peaks" in str(caught[-1].message)
    assert found.interval == pytest.approx((-np.sqrt(Z**2 - 2), 20 + Z), abs=0.01)
    with pytest.raises(tj.ModelError, match=r"Choose one of x\[0\], x\[1\]"):
        tj.profile(toy(two_peaks, 4.0, specs), "x")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"name": "rh"}, "Did you mean 'rho'"),
        ({"name": ["rho"]}, "one parameter"),
        ({"fixed": {"rho": 0.5}}, "is fixed"),
        ({"level": 95}, "probability"),
        ({"values": [0.5, 2]}, "from 0 to 1"),
        ({"values": []}, "list of 1 to"),
        ({"values": "many"}, "list of 1 to"),
        ({"start": {"rho": 3}}, "between 0 and 1"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(tj.ModelError, match=words):
        tj.profile(toy(reported, (30, 27, 1), SHARE), **{"name": "rho"} | options)


@pytest.mark.slow
def test_one_piece_of_a_rate_with_breaks():
    model = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "rate")])
    loglik = tj.likelihood(model, tj.Series([0, 1, 2], {"X": [0, 12, 17]}), breaks=[1])
    found = tj.profile(loglik, "rate[1]", start=tj.fit(loglik))
    assert_allclose(found.interval, poisson_ends(5), rtol=1e-3)
