"""The recursion for nascent and mature counts, where the generating function cannot check it."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

import tensir_jax as tj

NASCENT = tj.models.bursty(nascent=True)
PARAMS = {"k_burst": 0.8, "burst_size": 25.0, "k_splice": 1.0, "d_m": 1.0}


def at_rest(model, columns, **options):
    return tj.likelihood(model, tj.Snapshots(0, columns), start="stationary", **options)


@pytest.mark.slow
def test_nascent_counts_alone_are_negative_binomial_at_any_rates():
    counts, sizes = np.tile([0, 7, 90, 600], 10), np.linspace(0.2, 1, 40)
    observe = {"U": tj.observe.Binomial("U", "size")}
    loglik = at_rest(NASCENT, {"U": counts, "size": sizes}, observe=observe, covariates=["size"])
    rng = np.random.default_rng(0)
    for splicing, decay in np.exp(rng.uniform(-2, 9, (6, 2))):
        params = PARAMS | {"k_splice": splicing, "d_m": decay}
        wanted = stats.nbinom.logpmf(counts, 0.8 / splicing, 1 / (1 + 25 * sizes))
        solution = loglik.solve(params)
        np.testing.assert_allclose(solution.pointwise, wanted, rtol=0, atol=1e-10)
        assert np.all(np.abs(solution.pointwise - wanted) <= solution.error_bound + 1e-12)
    assert np.all(loglik.solve(PARAMS | {"d_m": -1.0}).status == tj.Status.INVALID_RATE)


@pytest.mark.slow
def test_mature_counts_at_equal_rates_with_a_loss_of_nascent_ones():
    model = tj.Network(
        {"M": None, "U": None}, [*NASCENT.reactions, tj.Reaction({"U": -1}, "0.25 * U")]
    )
    loglik, params = at_rest(model, {"M": [0, 1, 2]}), PARAMS | {"k_splice": 0.75}

    def wanted(splicing):
        """From the Taylor coefficients of the generating function."""

        def mean(t):
            return 25 * splicing * t * mpmath.exp(-t) * mpmath.hyp1f1(1, 2, (0.75 - splicing) * t)

        ages = [0, 1, 5, 20, 80]
        total = 0.8 * mpmath.quad(lambda t: mean(t) / (1 + mean(t)), ages)
        one, two = (
            0.8 * mpmath.quad(lambda t, n=n: mean(t) ** n / (1 + mean(t)) ** (n + 1), ages)
            for n in (1, 2)
        )
        return float(mpmath.log(one * (two + one**2 / 2)) - 3 * total)

    value, slopes = jax.jit(jax.value_and_grad(loglik))(params)
    assert value == pytest.approx(wanted(0.75), abs=1e-11)
    assert slopes["k_splice"] == pytest.approx((wanted(0.75001) - wanted(0.74999)) / 2e-5, rel=1e-7)
    line = tj.plot.histograms(loglik, params).axes[0].lines[0]
    assert np.log(line.get_ydata()).sum() == pytest.approx(float(value), abs=1e-11)


def test_other_models_and_cells_keep_the_box():
    burst, splicing, decay = NASCENT.reactions
    cells = {"U": [0, 2], "M": [1, 3]}
    assert at_rest(NASCENT, cells).problem.splicing is not None
    for reactions in [
        [tj.Reaction(burst.change, "k_burst / (1 + M)"), splicing, decay],
        [tj.Reaction(burst.change, "k_burst * M"), splicing, decay],
        [burst, tj.Reaction(splicing.change, "k_splice * U * U"), decay],
        [burst, splicing, tj.Reaction({"M": -1}, "d_m")],
        [burst, splicing, decay, tj.Reaction({"U": 1}, "leak")],
        [burst, tj.Reaction({"M": 1}, "k * U"), tj.Reaction({"U": -1}, "U"), decay],
    ]:
        assert at_rest(tj.Network(NASCENT.species, reactions), cells).problem.splicing is None
    assert at_rest(NASCENT, cells | {"U": [0, np.nan]}).problem.splicing is None
    for seen in tj.observe.Poisson("M"), tj.observe.Binomial("M", "1 / (1 + U)"):
        assert at_rest(NASCENT, cells, observe={"M": seen}).problem.splicing is None
