import jax
import numpy as np
import pytest
from scipy.stats import poisson

import tensir_jax as tj
from tests import cells

GENE = tj.models.telegraph(alleles=2)


@pytest.fixture(scope="module")
def myc(shared):
    data = tj.read_snapshots(shared / "data/cells/MYC_MOCK.txt", columns=["M"], quiet=True)
    return data, tj.likelihood(GENE, data, start="stationary")


def dusp1_cells(shared, **options):
    path = shared / "data/cells/DUSP1_Dex_100nM_Rep1_Rep2.csv"
    return tj.read_snapshots(path, columns={"M": "RNA_nuc"}, quiet=True, **options)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({"mRNA": [1]}, {}, "is a species"),
        ({"M": [1.5]}, {}, "M = 1.5, and no state"),
        ({"M": [1], "G": [3]}, {}, "G = 3, M = 1, and no state"),
        ({"M": [1]}, {"start": None}, 'start="stationary"'),
        ({"M": [1]}, {"breaks": [1]}, "no breaks"),
        ({"M": [1]}, {"start": {"G": 0, "M": 0}, "start_time": 2}, "before the start"),
        ({"y": [1]}, {"observe": {"y": tj.observe.Poisson("transcription")}}, "no firings"),
        ({"M": [1], "k_m": np.nan}, {"covariates": ["k_m"]}, "value for every cell"),
        ({"M": [1]}, {"start": {"G": 0, "M": 0}}, "the start rules out"),
        ({"M": [1e9]}, {}, "max_states"),
    ],
)
def test_bad_input_is_refused(data, options, words):
    with pytest.raises(tj.TensirError, match=words):
        tj.likelihood(GENE, tj.Snapshots(0, data), **{"start": "stationary", **options})


@pytest.mark.slow
def test_myc_with_its_maximum_and_profile(myc, reference):
    known, loglik = reference("cells")["myc_stationary"], myc[1]
    params, best = cells.as_telegraph(known["params"]), known["mle"]
    solution, slopes = loglik.evaluate(params, gradient=True)
    assert solution.pointwise.sum() == pytest.approx(known["loglik"], rel=1e-13)
    for name, slope in cells.as_telegraph(known["gradient_in_log_params"]).items():
        assert slopes[name] * params[name] == pytest.approx(slope, abs=1e-9)
    fit = tj.fit(loglik, fixed=(fixed := cells.as_telegraph(best["fixed"])))
    assert fit.converged and fit.loglik == pytest.approx(best["loglik"], abs=1e-7)
    for name, error in cells.as_telegraph(best["stderr_of_logs"]).items():
        assert fit.params[name] == pytest.approx(cells.as_telegraph(best["params"])[name], 1e-5)
        assert fit.stderr[name] / fit.params[name] == pytest.approx(error, rel=2e-3)
    interval = tj.profile(loglik, "k_off", fixed=fixed, start=fit).interval
    assert interval == pytest.approx(known["profile_95_koff"]["interval"], rel=1e-4)


@pytest.mark.slow
def test_instant_bursts_are_named_and_genes_share_one_program():
    # Rarer zeros than any telegraph gene gives push the fit to its edge, the negative binomial.
    counts = np.random.default_rng(0).negative_binomial(2, 0.3, 400) * np.repeat([1, 2], 200)
    loglik = tj.likelihood(GENE, tj.Snapshots(0, {"M": counts}), start="stationary")
    with pytest.warns(tj.TensirWarning, match="limit of instant bursts"):
        fit = tj.fit(loglik, fixed={"d_m": 1.0})
    assert not fit.converged and fit.stderr["k_off"] == fit.stderr["k_m"] == np.inf
    assert len(fit.warnings) == 1 and np.isfinite(fit.stderr["k_on"])
    other = tj.likelihood(
        tj.models.telegraph(2), tj.Snapshots(3, {"M": [0, 90]}), start="stationary"
    )
    shapes = [jax.tree.map(np.shape, each.problem) for each in (loglik, other)]
    assert jax.tree.flatten(shapes[0]) == jax.tree.flatten(shapes[1])


@pytest.mark.slow
def test_cells_far_in_the_tail(shared, reference):
    data = dusp1_cells(shared, where={"time": 0})
    loglik = tj.likelihood(GENE, data, start="stationary")
    for name, value in reference("cells")["far_tail_snapshot"]["loglik"].items():
        params = {"k_on": 1.0, "k_off": 1.0, "d_m": 1.0, "k_m": float(name[5:])}
        assert loglik.evaluate(params, gradient=True)[0].pointwise.sum() == pytest.approx(
            value, 1e-13
        )


@pytest.mark.slow
def test_conditions_share_parameters_and_rows_keep_their_order():
    low = tj.Snapshots(0, {"M": [3, 0, 400, 7], "dose": 1}, cells=[2, 1, 1, 0])
    mixed = tj.Snapshots(0, {"M": [9, np.nan, 4], "dose": [3, 3, 1]})
    model = cells.immigration("k * dose")
    loglik = tj.likelihood(model, [low, mixed], start="stationary", covariates=["dose"])
    exact = poisson.logpmf([3, 0, 400, 7, 9, 0, 4], [2, 2, 2, 2, 6, 6, 2]) * [2, 1, 1, 0, 1, 0, 1]
    solution = loglik.solve({"k": 1.0, "d": 0.5})
    np.testing.assert_allclose(solution.pointwise, exact, rtol=1e-12, atol=1e-12)
    assert exact[2] < -1500 and not solution.certified.any()


@pytest.mark.slow
def test_a_capture_efficiency_and_predictions(myc, reference):
    known, seen = reference("cells")["myc_stationary"], {"M": tj.observe.Binomial("M", "p")}
    loglik = tj.likelihood(GENE, myc[0], start="stationary", observe=seen)
    params = cells.as_telegraph(known["params"])
    params |= {"k_m": 2 * params["k_m"], "p": 0.5}
    value, slopes = jax.jit(jax.value_and_grad(loglik))(params)
    assert value == pytest.approx(known["capture"]["loglik"], rel=1e-12)
    assert slopes["p"] / 2 == pytest.approx(known["gradient_in_log_params"]["ksyn"], abs=1e-8)
    drawn = tj.predict(loglik, params, jax.random.key(0), paths=5000)
    assert drawn["M"].mean() == pytest.approx(known["mean_M"], rel=0.05)
    assert drawn.species["M"].mean() == pytest.approx(2 * known["mean_M"], rel=0.05)
    line = tj.plot.histograms(loglik, params).axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), known["pmf_M_0_to_44"], rtol=1e-9)


@pytest.mark.lengthy
def test_the_posterior_agrees_with_the_standard_errors(myc, reference):
    best = reference("cells")["myc_stationary"]["mle"]
    fixed = cells.as_telegraph(best["fixed"])
    draws = tj.sample(myc[1], jax.random.key(0), fixed=fixed, chains=2, draws=700, progress=False)
    logs = np.log(draws.posterior["k_on"].values)
    assert logs.mean() == pytest.approx(np.log(best["params"]["kon"]), abs=0.015)
    assert logs.std() == pytest.approx(best["stderr_of_logs"]["kon"], rel=0.15)
    assert tj.predict(myc[1], draws, jax.random.key(1), paths=4000)["M"].mean() == pytest.approx(
        8.7, 0.06
    )


@pytest.mark.lengthy
def test_the_tail_of_a_law_that_moves():
    model, counts = cells.immigration("k * (1 + sin(t))", time="t"), np.array([2, 5, 250])
    loglik = tj.likelihood(model, tj.Snapshots([1, 2, 2], {"M": counts}), start={"M": 0})
    t = np.array([1, 2, 2])
    unit = 1 - np.exp(-t) + (np.sin(t) - np.cos(t) + np.exp(-t)) / 2
    exact = poisson.logpmf(counts, 2 * unit)
    assert exact[2] < -750
    solution, slopes = loglik.evaluate({"k": 2.0, "d": 1.0}, gradient=True)
    np.testing.assert_allclose(solution.pointwise, [exact[0], exact[1:].sum()], rtol=1e-7)
    assert slopes["k"] == pytest.approx(np.sum(counts / 2 - unit), rel=1e-7)


@pytest.mark.slow
def test_dusp1(shared, reference):
    known = reference("cells")["dusp1_time_varying"]
    loglik = tj.likelihood(cells.dusp1(), dusp1_cells(shared), start="stationary")
    solution, slopes = loglik.evaluate(params := known["params"], gradient=True)
    assert solution.pointwise.sum() == pytest.approx(known["loglik"], rel=1e-10)

    def total(params):
        return loglik.evaluate(params, gradient=True)[0].pointwise.sum()

    up, down = (total(params | {"r1": params["r1"] * (1 + step)}) for step in (1e-5, -1e-5))
    assert slopes["r1"] * params["r1"] == pytest.approx((up - down) / 2e-5, abs=1e-3)
    far = known["at_readme_start"]
    assert loglik(far["params"]) == pytest.approx(far["loglik"], rel=1e-8)


@pytest.mark.lengthy
def test_the_stiff_model_of_stl1(shared, reference):
    known = reference("cells")["stl1_stiff_time_varying"]
    data = tj.read_snapshots(shared / "data/cells/STL1_0.2M_rep1.csv", quiet=True)
    loglik = tj.likelihood(cells.stl1(), data, start="stationary")
    stiff = loglik.evaluate(known["params"], gradient=False)[0]
    assert stiff.pointwise.sum() == pytest.approx(known["loglik"], rel=1e-9)
    slow = loglik.evaluate(known["params"] | {"k21o": 192.0}, gradient=False)[0]
    assert stiff.steps.sum() < 2 * slow.steps.sum()


@pytest.mark.slow
def test_each_histogram_has_bars_of_its_own():
    cells = tj.Snapshots([0.01, 0.01, 5, 5], {"M": [0, 4, 90, 200]})
    loglik = tj.likelihood(tj.models.bursty(), cells, start={"M": 0})
    early, late = tj.plot.histograms(loglik, {"k_burst": 9, "burst_size": 9, "d_m": 1}).axes
    assert early.get_xlim()[1] < 6 and late.get_xlim()[1] > 200
    assert early.lines[0].get_xdata().tolist() == [0, 1, 2, 3, 4]
    # No burst, or only empty ones and molecules that have decayed.
    none = ((1 + 9 * np.exp(-0.01)) / 10) ** 9
    assert early.lines[0].get_ydata()[0] == pytest.approx(none, rel=1e-6)
