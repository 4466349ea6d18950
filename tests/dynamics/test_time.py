"""Rates that depend on the time, and starts that are distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.stats import poisson

import tensir_jax as tj
from tensir_jax import Reaction
from tests import cells


def mean_of(rate, t, points=()):
    """Of `cells.immigration` with d = 0.5, from none."""
    inside = [point for point in points if point < t] or None
    return quad(lambda s: rate(s) * np.exp((s - t) / 2), 0, t, points=inside, epsabs=1e-13)[0]


def test_t_without_time_is_a_parameter_and_warns():
    with pytest.warns(tj.TensirWarning, match='time="t"'):
        assert cells.immigration("k * t").parameters == ("d", "k", "t")
    assert cells.immigration("k * t", time="t").parameters == ("d", "k")
    with pytest.raises(tj.ModelError, match="two things"):
        cells.immigration("k", time="M")


def test_the_time_is_kept_in_a_file(tmp_path):
    tj.save_model(cells.dusp1(), path := tmp_path / "timed.toml")
    assert tj.load_model(path) == cells.dusp1()
    assert path.read_text().startswith("version = 2")
    path.write_text(path.read_text().replace("version = 2", "version = 1"))
    with pytest.raises(tj.ModelError, match="version 2"):
        tj.load_model(path)


def test_what_cannot_follow_the_time_says_so():
    model, params = cells.immigration("k * (M > t)", time="t"), {"k": 1.0, "d": 1.0}
    with pytest.raises(tj.ModelError, match="both t and M"):
        tj.transient(model, params, start={"M": 0}, times=[1.0])
    with pytest.raises(tj.ModelError, match="Give time="):
        model.operator(params, box={"M": (0, 3)})
    for method in ("laplace", "low-rank"):
        with pytest.raises(tj.ModelError, match="needs constant rates"):
            tj.likelihood(model, tj.Series([0, 1], {"M": [0, 1]}), method=method)
    with pytest.raises(tj.ModelError, match="needs constant rates"):
        tj.transient(model, params, start={"M": 0}, times=[1.0], method="low-rank")
    with pytest.raises(tj.ModelError, match="only word"):
        tj.transient(model, params, start="steady", times=[1.0])


SIGNALS = {
    "blip": ("4000 * (abs(t - 2.2) < 1e-3)", lambda t: 4e3 * (abs(t - 2.2) < 1e-3), [2.199, 2.201]),
    "table": (
        lambda _, p: jnp.interp(p["t"], jnp.array([0.5, 2, 3]), jnp.array([0.0, 8, 1])),
        lambda t: np.interp(t, [0.5, 2, 3], [0, 8, 1]),
        [0.5, 2, 3],
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=pytest.mark.slow if n == "blip" else pytest.mark.lengthy)
        for n in SIGNALS
    ],
)
def test_every_solver_follows_a_signal(name):
    text, rate, points = SIGNALS[name]
    model, times = cells.immigration(text, time="t"), [1.0, 5.0]
    given, means = {"start": {"M": 0}, "times": times}, [mean_of(rate, t, points) for t in times]
    law = tj.transient(model, {"d": 0.5}, **given)
    exact = poisson.pmf(np.arange(40)[None], np.array(means)[:, None])
    np.testing.assert_allclose(law.marginal("M")[:, :40], exact, atol=1e-9)
    paths = tj.simulate(model, {"d": 0.5}, jax.random.key(0), paths=3000, **given)["M"]
    assert np.all(
        np.abs(paths.mean(axis=0) - np.array(means)) <= 4 * np.sqrt(np.array(means) / 3000)
    )
    np.testing.assert_allclose(tj.ode(model, {"d": 0.5}, **given)["M"], means, atol=1e-7)


@pytest.mark.lengthy
def test_the_ode_has_its_slope_in_the_time_of_a_jump():
    model = cells.immigration("where(t > t0, k, 1)", time="t", constants={"d": 0.5, "k": 6})
    slope = jax.grad(lambda t0: tj.ode(model, {"t0": t0}, start={"M": 2}, times=[4.0])["M"][0])
    assert slope(1.3) == pytest.approx(-5 * np.exp((1.3 - 4) / 2), rel=1e-7)


@pytest.mark.slow
def test_a_seasonal_epidemic_on_a_wide_box():
    infection = Reaction({"S": -1, "I": 1}, "2 * (1 + 0.5 * cos(3 * t)) * S * I / 60")
    model = tj.Network(
        {"S": 60, "I": 60}, [infection, Reaction({"I": -1}, "I")], population=60, time="t"
    )
    law = tj.transient(model, start={"S": 57, "I": 3}, times=[3.0, 2.0], start_time=1.0)
    from scipy.sparse import csr_array

    A = csr_array(cells.dense_generator((58, 61), [((-1, 1), lambda S, I: S * I / 30)]))
    B = csr_array(cells.dense_generator((58, 61), [((0, -1), lambda S, I: I)]))
    p = np.eye(1, 58 * 61, 57 * 61 + 3)[0]
    options = {"method": "DOP853", "t_eval": [2, 3], "rtol": 1e-11, "atol": 1e-14}
    p = solve_ivp(lambda t, p: (1 + np.cos(3 * t) / 2) * (A @ p) + B @ p, (1, 3), p, **options).y
    np.testing.assert_allclose(
        law.marginal("I")[::-1], p.T.reshape(2, 58, 61).sum(axis=1), atol=1e-9
    )


@pytest.mark.lengthy
def test_any_law_is_a_start():
    model, params = cells.immigration(), {"k": 3.0, "d": 0.5}
    weights = poisson.pmf(range(60), 12)
    before = tj.stationary(model, {"k": 6.0, "d": 0.5})
    pairs = [({"M": n}, p) for n, p in enumerate(weights)]
    starts = [(before, {}), ({"M": weights}, {}), (pairs, {}), ("stationary", {})]
    for start, extra in [*starts, ({"M": tj.observe.Poisson("m0")}, {"m0": 12.0})]:
        mean = 6 + 6 * np.exp(-1) * (start != "stationary")
        law = tj.transient(model, params | extra, start=start, times=[2.0])
        np.testing.assert_allclose(
            law.marginal("M")[0, :40], poisson.pmf(range(40), mean), atol=1e-9
        )
        drawn = tj.simulate(
            model, params | extra, jax.random.key(1), start=start, times=[2.0], paths=4000
        )
        assert drawn["M"].mean() == pytest.approx(mean, abs=0.2)
        assert drawn["M"].var() == pytest.approx(mean, rel=0.1)

    def mean_from(m0):
        start = {"M": tj.observe.Poisson("m0")}
        return tj.transient(model, params | {"m0": m0}, start=start, times=[2.0]).mean("M")[0]

    assert jax.grad(mean_from)(12.0) == pytest.approx(np.exp(-1), rel=1e-8)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("model", "name", "species"),
    [(cells.dusp1, "dusp1_time_varying", "M"), (cells.stl1, "stl1_stiff_time_varying", "mRNA")],
)
def test_the_reference_laws(reference, model, name, species):
    known = reference("cells")[name]
    law = tj.transient(model(), known["params"], start="stationary", times=known["times"])
    np.testing.assert_allclose(law.mean(species), known[f"mean_{species}"], rtol=1e-8, atol=1e-8)
    if "P_M_0" in known:
        np.testing.assert_allclose(law.marginal("M")[:, 0], known["P_M_0"], atol=1e-9)
