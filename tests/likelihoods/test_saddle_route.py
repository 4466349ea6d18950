"""The saddle-point route for exact counts: when it is taken, its values and transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import tensir_jax as tj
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
