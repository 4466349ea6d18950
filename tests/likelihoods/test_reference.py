"""Values that were computed without this project's code."""

import numpy as np
import pytest

import tensir_jax as tj


def check(loglik, case):
    params = {name: case[name] for name in loglik.parameters}
    solution, slopes = loglik.evaluate(params, gradient=True)
    assert solution.pointwise.sum() == pytest.approx(case["loglik"], rel=1e-9, abs=1e-9)
    if "pointwise" in case:
        assert solution.pointwise == pytest.approx(case["pointwise"], rel=1e-9, abs=1e-9)
    for name, value in params.items():
        assert slopes[name] * value == pytest.approx(case[f"d_log_{name}"], rel=1e-7, abs=1e-7)
    return solution


def interval(case, **options):
    data = tj.Series([0, case["t"]], {n: [case["start"][n], case["end"][n]] for n in "SI"})
    return tj.likelihood(tj.models.sir(case["population"]), data, **options)


@pytest.fixture(scope="module")
def austria(shared):
    return tj.datasets.austria(shared / "data" / "austria-covid19.csv")


@pytest.mark.parametrize("method", ["auto", "uniformization"])
def test_eyam(reference, method):
    loglik = tj.likelihood(tj.models.sir(261), tj.datasets.eyam(), method=method)
    for case in reference("eyam")["points"]:
        solution = check(loglik, case)
        assert set(solution.method_names) == {method.replace("auto", "lattice")}


@pytest.mark.parametrize(
    "method",
    [
        pytest.param("auto", marks=pytest.mark.slow),
        pytest.param("lattice", marks=pytest.mark.lengthy),
    ],
)
def test_austria(reference, austria, method):
    for case in reference("austria"):
        month = austria.between(case["first"], case["last"])
        check(tj.likelihood(tj.models.sir(case["population"]), month, method=method), case)


def test_the_busy_day_at_any_rates(reference):
    cases = [case for case in reference("sir-intervals") if case["case"].startswith("busy")]
    routes = [check(interval(case), case).method_names[0] for case in cases]
    assert routes[0] == "laplace"
    assert "lattice" in routes


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lattice", "uniformization"])
def test_intervals_that_break_naive_code(reference, method):
    for case in reference("sir-intervals"):
        # Far from its rates, the busy day takes minutes on the paper's box.
        if method == "lattice" or not case["case"].startswith("busy") or case["loglik"] > -200:
            check(interval(case, method=method), case)


@pytest.mark.lengthy
def test_the_whole_austrian_series_has_a_finite_gradient(austria):
    loglik = tj.likelihood(tj.models.sir(austria.population), austria)
    solution, slopes = loglik.evaluate({"alpha": 0.07, "beta": 0.08}, gradient=True)
    assert len(solution.pointwise) == 594
    assert np.isfinite([solution.pointwise.sum(), *slopes.values()]).all()


def test_predator_prey(reference):
    case = reference("networks")["predator_prey_observed"]
    X, Y = np.transpose(case["path"])
    data = tj.Series(case["dt"] * np.arange(len(X)), {"X": X, "Y": Y})
    loglik = tj.likelihood(tj.models.predator_prey(case["x_max"]), data)
    solution, _ = loglik.evaluate({name: case[name] for name in loglik.parameters}, gradient=False)
    assert solution.pointwise.sum() == pytest.approx(case["loglik"], rel=1e-10)
    assert solution.error_bound.max() < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "column", "observation"),
    [
        ("boarding_school", "in_bed", tj.observe.Poisson("I")),
        ("reported_cases", "cases", tj.observe.Binomial("infection", "rho")),
    ],
)
def test_noisy_observation(reference, name, column, observation):
    case = reference("networks")[name]
    loglik = tj.likelihood(
        tj.models.sir(case["population"]),
        tj.Series(case["days"], {column: case[column]}),
        start={species: case["start"][species] for species in "SI"},
        start_time=case["start"]["t"],
        observe={column: observation},
    )
    params = {name: case[name] for name in loglik.parameters}
    solution, slopes = loglik.evaluate(params, gradient=True)
    assert solution.pointwise.sum() == pytest.approx(case["loglik"], abs=1e-9)
    for name, value in params.items():
        up, down = (float(loglik({**params, name: value + step})) for step in (1e-5, -1e-5))
        assert slopes[name] == pytest.approx((up - down) / 2e-5, abs=1e-5)
