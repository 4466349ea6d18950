"""What both grids of the saddle-point filter would miss alike, against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import tensir_jax as tj
from tensir_jax.likelihoods.base import Slack
from tensir_jax.likelihoods.noisy_counts.saddle_filter import structure
from tensir_jax.likelihoods.noisy_counts.saddle_filter.forcing import error_of_forcing
from tensir_jax.likelihoods.noisy_counts.saddle_filter.thresholds import error_of_thresholds
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.process import Series
from tensir_jax.networks.analysis.features import bumps
from tensir_jax.networks.expressions.parser import parse

slow = pytest.mark.slow


def one_species(*rates, **options):
    return tj.Network({"X": None}, [tj.Reaction({"X": n}, rate) for n, rate in rates], **options)


def filter_of(model, first, y, observation, atol=1e-3, **covariates):
    data = tj.Series(np.arange(1.0, len(y) + 1), {"y": np.array(y, float), **covariates})
    options = {"start": {"X": first}, "start_time": 0.0, "covariates": list(covariates)}
    return tj.likelihood(
        model, data, observe={"y": observation}, method="saddlepoint", atol=atol, **options
    )


def transition(size, *rates):
    """Over one unit of time, on the counts below `size`. No jump leaves them."""
    Q = sum(np.eye(size, k=-step) * rate for step, rate in rates)
    return linalg.expm(Q - np.diag(Q.sum(axis=0)))


def forward_backward(first, transitions, densities):
    """The log-likelihood, and the law at each row given all rows."""
    laws, law, total = [], np.eye(len(densities[0]))[first], 0.0
    for T, density in zip(transitions, densities, strict=True):
        law = T @ law * density
        total += np.log(law.sum())
        laws.append(law := law / law.sum())
    later = np.ones(len(law))
    for row in reversed(range(len(laws))):
        laws[row] = laws[row] * later / (laws[row] @ later)
        later = (later * densities[row]) @ transitions[row]
    return total, np.array(laws)


class TestFewFoundersWithWeakReports:
    model = one_species((1, "r * X * (1 - X / K) + iota"), (-1, "d * X"))
    reports = tj.observe.NegativeBinomial("rho * X + b", "k")

    def both(self, first, y, **params):
        x, params = np.arange(801), params | {"K": 800.0, "iota": 0.0}
        r, d, rho, b, k = (params[name] for name in ("r", "d", "rho", "b", "k"))
        T = transition(801, (1, r * x * (1 - x / 800)), (-1, d * x))
        densities = [stats.nbinom.pmf(n, k, k / (k + rho * x + b)) for n in y]
        loglik = filter_of(self.model, first, y, self.reports, atol=0.01)
        return loglik, params, *forward_backward(first, [T] * len(y), densities)

    @slow
    def test_the_value_counts_extinction(self):
        y = [3, 0, 0, 1, 6, 2, 4, 1, 2, 6, 3, 6, 0, 5, 7, 3]
        loglik, params, wanted, _ = self.both(3, y, r=1.061, d=0.396, rho=0.00216, b=2.26, k=13.6)
        assert abs(loglik(params) - wanted) <= 0.01

    @slow
    def test_the_marginals_and_the_draws(self):
        y = [0, 1, 4, 0, 2, 1, 6, 4, 2, 5, 4, 2, 3, 5, 1, 3]
        loglik, params, _, laws = self.both(5, y, r=1.32, d=0.55, rho=0.00379, b=1.83, k=8.5)
        law = loglik.smoothed(params)
        assert np.abs(law.marginal("X", size=801) - laws).sum(axis=1).max() / 2 < 0.03
        drawn = law.last_states(4000, np.random.default_rng(0))
        assert drawn.mean() == pytest.approx(laws[-1] @ np.arange(801), rel=0.02)


@slow
def test_a_removal_that_a_covariate_switches_on_stops_at_zero():
    model = one_species((1, "a"), (-1, "d * X"), (-1, "c * (phase == 2)"))
    y, phase, x = [16, 16, 17, 8, 4, 5, 3, 5, 0, 3], np.repeat([1.0, 2.0], [3, 7]), np.arange(80)
    loglik = filter_of(model, 15, y, tj.observe.Poisson("rho * X + b"), phase=phase)
    moves = [transition(80, (1, 0.523), (-1, 0.129 * x + 1.53 * (n == 2))) for n in phase]
    wanted, _ = forward_backward(15, moves, [stats.poisson.pmf(n, 0.659 * x + 0.489) for n in y])
    assert (
        abs(loglik({"a": 0.523, "d": 0.129, "c": 1.53, "rho": 0.659, "b": 0.489}) - wanted) < 1e-3
    )


@slow
def test_the_slope_of_bursts_at_a_rate_of_zero():
    y, x = [1, 2, 0, 1, 0, 2, 1, 4, 0, 1, 1, 1, 3, 4, 0, 1, 2, 1, 1, 1], np.arange(200)
    densities = [stats.nbinom.pmf(n, 106, 106 / (106 + 0.0573 * x)) for n in y]

    def dense(b):
        T = transition(200, (1, 5.46), (60, b), (-1, 0.245 * x))
        return forward_backward(22, [T] * len(y), densities)[0]

    model = one_species((1, "a"), (60, "b"), (-1, "d * X"))
    loglik = filter_of(model, 22, y, tj.observe.NegativeBinomial("rho * X", "k"))
    found = jax.grad(loglik)({"a": 5.46, "b": 0.0, "d": 0.245, "rho": 0.0573, "k": 106.0})
    assert found["b"] == pytest.approx((dense(1e-7) - dense(0)) / 1e-7, rel=0.02)


@slow
@pytest.mark.parametrize(("wall", "wanted"), [(300.0, "TOLERANCE_NOT_MET"), (900.0, "OK")])
def test_a_wall_near_the_path_gives_a_status(wall, wanted):
    y, model = [26, 37, 34], one_species((1, "a * (X != wall)"), (-1, "d * X"))
    loglik = filter_of(model, 273, y, tj.observe.Poisson("rho * X"), atol=0.01)
    found, _ = loglik.relaxed(Slack(atol=0.01, refine=False)).evaluate(
        {"a": 137.7, "d": 0.466, "rho": 0.0971, "wall": wall}, gradient=False
    )
    assert tj.Status(found.status[0]).name == wanted


def unseen_error(of, rate, observation=None, **params):
    """`of(chain, series, path)` for one row, on a path that stays at 280 with an sd of 17."""
    model = one_species((1, rate), (-1, "0.5 * X"), time="t" if of is error_of_forcing else None)
    loglik = filter_of(model, 280, [28], observation or tj.observe.Poisson("0.1 * X"))
    rows = jax.tree.map(lambda z: z[0], loglik.problem.rows)
    series = Series(loglik.pieces.table(params), rows, np.ones(1), 1)
    x = jnp.full((1, 5, 1), 280.0)
    path = Path(x=x, tilt=0 * x, curvature=None, variance=x, cost=None, settled=None)
    return jax.jit(lambda: jnp.sum(of(loglik.problem.chain, series, path)))()


def _poisson_with_a_gap(y, x):
    return jnp.where(x == 300, -jnp.inf, jax.scipy.stats.poisson.logpmf(y, 0.1 * x))


@slow
@pytest.mark.parametrize(
    ("rate", "observation", "counts"),
    [
        ("140 * (X != 300)", None, True),
        ("140 * (abs(X - 300) > 0.5)", None, True),
        ("140 * (1 - exp(-((X - 300) / 0.05) ** 2))", None, True),
        ("140 * sigmoid((300.3 - X) / 0.01)", None, True),
        (lambda x, _: jnp.where(x["X"] == 300, 0.0, 140.0), None, True),
        ("140", tj.observe.Poisson("0.1 * X * (X != 300)"), True),
        ("140", tj.observe.Custom(_poisson_with_a_gap, "X"), True),
        ("140 * (X != 900)", None, False),
        ("280 * X**4 / (280**4 + X**4)", None, False),
        ("140", tj.observe.Poisson("sqrt(X) * log(X)"), False),
    ],
)
def test_walls_count_and_smooth_rates_do_not(rate, observation, counts):
    error = unseen_error(error_of_thresholds, rate, observation)
    assert error > 0.01 if counts else error < 1e-6


@slow
@pytest.mark.parametrize(
    ("signal", "counts"),
    [
        ("t + 3 * exp(-((t - 0.45) / 0.0001) ** 2)", True),
        ("t + 0.09 * exp(-((t - 0.79) / 0.004) ** 2)", True),
        ("0.1 * sin(2 * 3.141592653589793 * 1024 * t)", True),
        ("t + 0.3 * sin(t + 3)", False),
        ("exp(t + 5) / (1 + exp(t + 5))", False),
    ],
)
def test_pulses_count_and_slow_signals_do_not(signal, counts):
    error = unseen_error(error_of_forcing, f"1000 * (1 + {signal})")
    assert error > 0.01 if counts else error < 1e-6


def test_no_narrow_pulse_hides_between_points():
    rng, points = np.random.default_rng(0), np.linspace(0, 1, 257)
    pulse = parse("g * t + sin(t) + h * exp(-((t - c) / w) ** 2)")
    for _ in range(100):
        values = {"g": rng.normal(), "c": rng.random(), "h": 10 ** rng.uniform(-2, 1)}
        values["w"] = 10 ** rng.uniform(-7, -2.5)
        area = values["h"] * values["w"] * np.sqrt(np.pi)
        assert bumps(pulse, "t", values, points).mean() > area / 2
        assert bumps(pulse, "t", values | {"w": 0.5}, points).mean() < 1e-6


def test_structure_holds_for_all_parameters():
    logistic = one_species((1, "r * X * (1 - X / K)"), (-1, "d * X"))
    assert structure.mortal(logistic).tolist() == [True]
    assert structure.mortal(one_species((1, "a / (1 + (X / K) ** n)"))).tolist() == [False]
    gated = ["c * (phase == 2)", "max(c - 5, 0)", lambda _, p: p["c"] * (p["phase"] < -3)]
    for rate in gated:
        model = one_species((-1, rate))
        assert structure.unguarded(model, model.reactions[0]) == (("X", 1),)
    model = one_species((-3, "X * (X - 1) * (X - 2)"), (-3, "X * (X - 2)"))
    assert [structure.unguarded(model, r) for r in model.reactions] == [(), (("X", 3),)]


def test_a_rate_that_cannot_be_analysed_gets_a_warning():
    model = one_species((1, lambda x, p: p["a"] * jax.scipy.special.digamma(x["X"] + 2.0)))
    with pytest.warns(tj.TensirWarning, match="can only sample it"):
        filter_of(model, 5, [3], tj.observe.Poisson("X"))
