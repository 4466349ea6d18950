"""The saddle-point route for exact counts: when it is taken, its values and transformations."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import tensir_jax as tj
from tensir_jax.likelihoods.exact_counts import likelihood, routes
from tensir_jax.likelihoods.exact_counts.driver import drive
from tensir_jax.likelihoods.exact_counts.saddle_stage import lattice_basis

AUSTRIA = tj.models.sir(8_932_664)
BUSY = tj.Series([0, 1], {"S": [8923399, 8922728], "I": [7986, 8265]})
IMMIGRATION = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "k"), tj.Reaction({"X": -1}, "d * X")])
HUGE = tj.Series([0, 1], {"S": [9e8, 8.94e8], "I": [5e7, 5.2e7]})


def immigration(start, end, k, d):
    """A binomial number survive, and a Poisson number arrive and stay."""
    centre, width = start * np.exp(-d), 40 * np.sqrt(start)
    kept = np.arange(max(int(centre - width), 0), min(centre + width, start, end) + 1)
    arrived = stats.poisson.pmf(end - kept, -k / d * np.expm1(-d))
    return np.log(np.sum(stats.binom.pmf(kept, start, np.exp(-d)) * arrived))


@pytest.mark.parametrize("seed", range(10))
def test_the_basis_spans_just_the_changes_that_firings_can_make(seed):
    changes = np.random.default_rng(seed).integers(1, 4, (3, 2)) * [[2, -1], [2, 1], [-2, 3]]
    reactions = [tj.Reaction({"A": a, "B": b}, "k") for a, b in changes.tolist()]
    basis = lattice_basis(tj.Network({"A": None, "B": None}, reactions))
    steps = changes @ np.linalg.inv(basis)
    np.testing.assert_allclose(steps, np.round(steps), atol=1e-9)
    # The area of a lattice's cell is the greatest common divisor of its minors.
    minors = [round(np.linalg.det(np.delete(changes, row, axis=0))) for row in range(3)]
    assert round(abs(np.linalg.det(basis))) == np.gcd.reduce(minors)


def test_it_is_planned_only_where_an_estimate_is_allowed_or_needed():
    assert tj.likelihood(AUSTRIA, BUSY).front is None
    assert tj.likelihood(AUSTRIA, BUSY, method="laplace", atol=1e-3).front is None
    assert tj.likelihood(tj.models.sir(261), tj.datasets.eyam(), atol=1e-3).options.atol == 1e-3
    assert tj.likelihood(AUSTRIA, BUSY, atol=1e-6).front is not None
    assert tj.likelihood(tj.models.sir(10**9), HUGE).options.atol == 1e-3


def test_what_no_route_can_take_is_refused():
    with pytest.raises(tj.LimitError, match=r"row 2.*Leave out exact"):
        tj.fit(tj.likelihood(tj.models.sir(10**9), HUGE), exact=True)
    no_recoveries = tj.Series([0, 1], {"S": [9e8, 8.94e8], "I": [5e7, 5.6e7]})
    with pytest.raises(tj.LimitError, match="6,000,000 steps"):
        tj.likelihood(tj.models.sir(10**9), no_recoveries)
    five = tj.Network(dict.fromkeys("ABCDE"), [tj.Reaction({name: 1}, "k") for name in "ABCDE"])
    with pytest.raises(tj.ModelError, match="1 to 4 counts"):
        tj.likelihood(five, tj.Series([0, 1], dict.fromkeys("ABCDE", (0, 1))), method="saddlepoint")


@pytest.mark.slow
def test_the_busy_day_agrees_with_the_reference(reference):
    loglik = tj.likelihood(AUSTRIA, BUSY, atol=1e-8)
    for case in (case for case in reference("sir-intervals") if "busy" in case["case"]):
        params = {name: case[name] for name in ("alpha", "beta")}
        solution, slopes = loglik.evaluate(params, gradient=True)
        assert solution.method_names == ["saddlepoint"] and not solution.certified[0]
        assert abs(solution.pointwise[0] - case["loglik"]) <= solution.error_bound[0] <= 1e-8
        for name, rate in params.items():
            assert slopes[name] * rate == pytest.approx(case[f"d_log_{name}"], abs=1e-7)


@pytest.mark.slow
def test_ten_million_events_and_a_small_day_that_a_proved_route_takes():
    ends = [(20_000_000, 20_003_000), (3, 5)]
    loglik = tj.likelihood(IMMIGRATION, [tj.Series([0, 1], {"X": x}) for x in ends], atol=1e-6)
    k = np.array([5e6, 2.0])
    solution = loglik.evaluate({"k": k, "d": 0.25}, gradient=False)[0]
    assert solution.method_names == ["saddlepoint", "uniformization"]
    assert solution.certified.tolist() == [False, True]
    wanted = [immigration(*x, rate, 0.25) for x, rate in zip(ends, k, strict=True)]
    np.testing.assert_allclose(solution.pointwise, wanted, atol=2e-7, rtol=0)


@pytest.mark.lengthy
@pytest.mark.parametrize("layout", ["sequential", "batched", "mesh"])
def test_it_works_under_every_transformation(layout):
    """Arrivals at the rate k * c, which are Poisson. The last day is too small for the route."""
    model = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "k * c")])
    counts, c = np.array([300, 500, 2]), np.array([3.1, 4.8, 0.03])
    data = tj.Series(range(4), {"X": np.cumsum([0, *counts]), "c": [1, *c]})
    options = {"schedule": layout}
    if layout == "mesh":
        options = {"mesh": jax.sharding.Mesh(jax.devices(), ("devices",))}
    loglik = tj.likelihood(model, data, method="saddlepoint", covariates=["c"], **options)

    def total(k, loglik):
        solution = loglik.solve({"k": k})
        return jnp.sum(solution.pointwise), solution.certified

    both = jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True), (0, None)))
    k = np.array([100.0, 60.0, -1.0])
    (values, certified), slopes = both(k, loglik)
    means = k[:2, None] * c[None]
    wanted = special.xlogy(counts[None], means) - means - special.gammaln(counts + 1)[None]
    np.testing.assert_allclose(values, [*wanted.sum(axis=1), np.nan], atol=1e-9, rtol=0)
    np.testing.assert_allclose(slopes, [*(counts.sum() / k[:2] - c.sum()), np.nan], atol=1e-9)
    assert certified[0].tolist() == [False, False, True]
    if layout == "sequential":
        curvature = jax.jit(jax.hessian(lambda k: loglik({"k": k})))(100.0)
        assert curvature == pytest.approx(-counts.sum() / 100**2, rel=1e-8)
    if layout == "batched":
        text = jax.export.export(both, platforms=["cuda"])(k, loglik).mlir_module()
        assert "callback" not in text


@pytest.mark.slow
def test_a_large_idle_lattice_is_left_out_under_jit_unless_the_rates_have_a_kink():
    november = tj.Series([0, 1], {"S": [8697025, 8690562], "I": [80115, 78822]})

    def largest_array(model):
        loglik = tj.likelihood(model, november, atol=1e-6)
        text = jax.jit(loglik).lower({"alpha": 0.08, "beta": 0.09}).as_text()
        shapes = set(re.findall(r"tensor<([\dx]+)xf64>", text))
        return max(math.prod(map(int, shape.split("x"))) for shape in shapes)

    capped = tj.Reaction({"I": -1}, "alpha * min(I, 80000)")
    kinked = tj.Network(AUSTRIA.species, [AUSTRIA.reactions[0], capped], AUSTRIA.constants)
    assert largest_array(AUSTRIA) < 5e6 < largest_array(kinked)


@pytest.mark.slow
def test_a_plain_call_and_adapted_still_fall_back_on_a_lattice_that_was_left_out(monkeypatch):
    """All die, which neither the bridge nor the Laplace route can follow."""
    monkeypatch.setattr(routes, "_BULKY", 0)
    model = tj.Network({"X": None}, [tj.Reaction({"X": -1}, "d * X")])
    loglik = tj.likelihood(model, tj.Series([0, 1], {"X": [130, 0]}), method="saddlepoint")
    params, wanted = {"d": 3.0}, 130 * np.log1p(-np.exp(-3.0))

    def compiled(loglik, params):
        """What a caller's `jit` holds. The plain call compiles the same programs."""
        return likelihood._solve(loglik, loglik.pieces.checked(params))

    assert compiled(loglik, params).status == tj.Status.TOLERANCE_NOT_MET
    assert compiled(loglik, {"d": 0.0}).pointwise == -np.inf
    assert loglik(params) == pytest.approx(wanted)
    assert compiled(loglik.adapted(params), params).pointwise == pytest.approx(wanted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("up", "down", "x"),
    [
        ("a * (X != 340)", "d * X", 300),
        ("a * (1 - exp(-(X - 340) ** 2))", "d * X", 300),
        ("a", "150 * (d == 0.5)", 50),
    ],
    ids=["equality", "smooth wall", "gated removal"],
)
def test_a_wall_between_the_nodes_hands_the_interval_to_a_proved_route(up, down, x):
    model = tj.Network({"X": None}, [tj.Reaction({"X": 1}, up), tj.Reaction({"X": -1}, down)])
    days = [tj.Series([0, 1], {"X": [n, n + 20]}) for n in (x, 1000)]
    front = jax.device_get(tj.likelihood(model, days, method="saddlepoint", atol=1e-3).front)
    ((found, _),) = drive([front], None, (), np.array([[150.0, 0.5]] * 2), gradient=False)
    status = found.status[np.argsort(front.interval)]
    assert status.tolist() == [tj.Status.TOLERANCE_NOT_MET, tj.Status.OK]


@pytest.mark.slow
def test_the_slope_at_a_zero_rate_of_a_large_jump_is_right():
    """A burst in place of 60 arrivals changes a Poisson probability by a known ratio."""
    model = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "k"), tj.Reaction({"X": 60}, "z")])
    loglik = tj.likelihood(model, tj.Series([0, 1], {"X": [100, 350]}), method="saddlepoint")
    slopes = loglik.evaluate({"k": 200.0, "z": 0.0}, gradient=True)[1]
    wanted = stats.poisson.pmf(190, 200) / stats.poisson.pmf(250, 200) - 1
    assert slopes["z"] == pytest.approx(wanted, rel=1e-6)


@pytest.mark.slow
def test_a_rate_that_cannot_be_analysed_is_solved_with_a_warning():
    def looped(counts, params):
        rate = jax.lax.fori_loop(0, 2, lambda _, x: x / 2, 4 * params["d"] * counts["X"])
        return jnp.minimum(rate, 6e6)

    model = tj.Network({"X": None}, [IMMIGRATION.reactions[0], tj.Reaction({"X": -1}, looped)])
    days = [tj.Series([0, 1], {"X": [n, n + 3000]}) for n in (20_000_000, 24_000_000)]
    with pytest.warns(tj.TensirWarning, match="could miss one"):
        loglik = tj.likelihood(model, days, atol=1e-6)
    found = loglik.evaluate({"k": np.array([5e6, 6e6]), "d": 0.25}, gradient=False)[0].pointwise
    wanted = immigration(20_000_000, 20_003_000, 5e6, 0.25)
    np.testing.assert_allclose(found, [wanted, np.nan], atol=1e-6, rtol=0)
