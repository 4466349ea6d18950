import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import binom, nbinom, poisson

import tensir_jax as tj
from tensir_jax import Reaction
from tests import cells


def network(species, *reactions, **options):
    return tj.Network(species, [Reaction(*each) for each in reactions], **options)


def test_schlogl_has_both_its_modes(reference):
    law, known = tj.stationary(cells.schlogl()), reference("cells")["schlogl"]
    assert law.mean("X")[0] == pytest.approx(known["stationary_mean"], rel=1e-12)
    assert law.marginal("X")[0, 248:].sum() == pytest.approx(known["stationary_P_X_ge_248"], 1e-12)


@pytest.mark.parametrize(
    ("model", "start", "words"),
    [
        (tj.models.sir(5), {"S": 4, "I": 1}, "several stationary laws: from"),
        (tj.models.sis(5), None, "conserve a total"),
        (network({"X": None}, ({"X": 2}, "1"), ({"X": -2}, "X * (X - 1)")), None, "several"),
    ],
)
def test_several_laws_are_refused(model, start, words):
    with pytest.raises(tj.ModelError, match=words):
        tj.stationary(model, dict.fromkeys(model.parameters, 1.0), start=start)


@pytest.mark.slow
def test_the_telegraph_law_and_its_derivatives(reference):
    known, model = reference("cells")["myc_stationary"], tj.models.telegraph(alleles=2)
    params = cells.as_telegraph(known["params"])
    law = tj.stationary(model, params)
    np.testing.assert_allclose(law.marginal("M")[0, :45], known["pmf_M_0_to_44"], rtol=1e-12)
    assert law.mean("M")[0] == pytest.approx(known["mean_M"], rel=1e-12)

    def exact(p):
        return 2 * p["k_on"] / (p["k_on"] + p["k_off"]) * p["k_m"] / p["d_m"]

    gradient = jax.jit(jax.grad(lambda p: tj.stationary(model, p).mean("M")[0]))
    # At k_on = 0 the derivative lies on states that have no probability.
    for point in (params, params | {"k_on": 0.0}):
        found, wanted = (jax.tree.leaves(f(point)) for f in (gradient, jax.grad(exact)))
        np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)


@pytest.mark.slow
def test_the_toggle_switch(reference):
    law, known = tj.stationary(cells.toggle()), reference("cells")["toggle"]
    values, p = law.joint()
    assert law.mean("U")[0] == pytest.approx(known["stationary_mean_U"], rel=1e-10)
    assert law.mean("V")[0] == pytest.approx(known["stationary_mean_V"], rel=1e-10)
    assert p[values["U"] > values["V"]].sum() == pytest.approx(known["stationary_P_U_gt_V"], 1e-10)


@pytest.mark.lengthy
def test_the_transient_reference_values(reference):
    known = reference("cells")
    law = tj.transient(cells.toggle(), start={"U": 0, "V": 0}, times=[30.0])
    assert law.mean("U")[0] == pytest.approx(known["toggle"]["mean_U_at_30"], rel=1e-7)
    known = known["schlogl"]["transient"]
    for start in ({"X": 250}, [({"X": 250}, 1.0)]):
        law = tj.transient(cells.schlogl(), start=start, times=[4.0])
        assert law.mean("X")[0] == pytest.approx(known["mean"], rel=1e-7)
        assert law.marginal("X")[0, 248:].sum() == pytest.approx(known["P_X_ge_248"], abs=1e-7)


@pytest.mark.lengthy
def test_a_mode_beyond_a_valley_of_hundreds_of_nats_and_its_slope():
    birth, death = "V * (200 + 0.015 * (X / V)**2)", "V * (1e-4 / 6 * (X / V)**3 + k * X / V)"
    model, n = network({"X": None}, ({"X": 1}, birth), ({"X": -1}, death), constants={"V": 30}), 30

    def exact(k):
        x = jnp.arange(40_000.0) / n
        ratios = (200 + 0.015 * x[:-1] ** 2) / (1e-4 / 6 * x[1:] ** 3 + k * x[1:])
        return jax.nn.softmax(jnp.append(0.0, jnp.cumsum(jnp.log(ratios)))) @ x * n

    found = jax.value_and_grad(lambda k: tj.stationary(model, {"k": k}).mean("X")[0])(3.555)
    np.testing.assert_allclose(found, jax.value_and_grad(exact)(3.555), rtol=1e-7)
    assert found[1] < -1e3


@pytest.mark.slow
def test_three_species_take_the_iteration():
    chain = [({"A": 1}, "k"), ({"A": -1, "B": 1}, "A"), ({"B": -1, "C": 1}, "2 * B")]
    model = network(dict.fromkeys("ABC"), *chain, ({"C": -1}, "0.3 * C"))
    law = tj.stationary(model, {"k": 6.0})
    np.testing.assert_allclose(law.marginal("C")[0, :50], poisson.pmf(range(50), 20), atol=1e-11)
    slope = jax.grad(lambda k: tj.stationary(model, {"k": k}).sd("C")[0] ** 2)(6.0)
    assert slope == pytest.approx(1 / 0.3, rel=1e-8)


@pytest.mark.lengthy
def test_totals_parity_long_jumps_and_limits():
    swap = network({"A": None, "B": None}, ({"A": -1, "B": 1}, "A"), ({"A": 1, "B": -1}, "3 * B"))
    law = tj.stationary(swap, start={"A": 20, "B": 10})
    np.testing.assert_allclose(law.marginal("B")[0], binom.pmf(range(31), 30, 0.25), rtol=1e-11)

    pairs = network({"X": None}, ({"X": 2}, "3"), ({"X": -2}, "(X - 1) / 2"))
    p = tj.stationary(pairs, start={"X": 5}).marginal("X")[0]
    np.testing.assert_allclose(p[1:40:2], poisson.pmf(range(20), 3), rtol=1e-11)
    assert not p[::2].any()

    growing = network({"X": None}, ({"X": 1}, "2 + 0.99 * X"), ({"X": -1}, "X"))
    p = tj.stationary(growing).marginal("X")[0]
    np.testing.assert_allclose(p[:900], nbinom.pmf(range(900), 2 / 0.99, 0.01), rtol=1e-10)

    with pytest.warns(tj.TensirWarning, match="would cross the limit"):
        law = tj.stationary(network({"X": 3}, ({"X": 1}, "2"), ({"X": -1}, "X")))
    logs = poisson.logpmf(range(4), 2)
    np.testing.assert_allclose(law.marginal("X")[0], np.exp(logs - logsumexp(logs)))


@pytest.mark.lengthy
def test_no_law_and_failures_under_jit():
    model = network({"X": None}, ({"X": 1}, "k + b * X"), ({"X": -1}, "X"))
    for b in (1.0, 1.2):
        with pytest.raises(tj.ModelError, match="no stationary law"):
            tj.stationary(model, {"k": 1.0, "b": b})
    with pytest.raises(tj.SolverError, match="negative"):
        tj.stationary(model, {"k": -1.0, "b": 0.0})
    run = jax.jit(jax.vmap(lambda k: tj.stationary(model, {"k": k, "b": 0.0})))
    law = run(jnp.array([5.0, 1e5, -1.0]))
    assert law.status.ravel().tolist() == [0, tj.Status.WINDOW_TOO_SMALL, tj.Status.INVALID_RATE]
    np.testing.assert_allclose(law.mean("X").ravel(), [5, np.nan, np.nan])
