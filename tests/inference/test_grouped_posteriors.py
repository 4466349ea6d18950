"""Whole posteriors of models with many compartments. Each takes minutes."""

import jax
import numpy as np
import pytest
from scipy import stats

import tensir_jax as tj
from tensir_jax.observe import Binomial, NegativeBinomial

pytestmark = pytest.mark.lengthy


def consett(sizes, **options):
    """In groups that mix evenly, with the first case in the first."""
    groups = range(len(sizes))
    infected, recovered = (" + ".join(f"{name}{g}" for g in groups) for name in ("I", "gone"))
    reactions, start = [], {}
    for g, size in enumerate(sizes):
        rate = f"beta * S{g} * ({infected}) / 38000"
        reactions += [tj.Reaction({f"S{g}": -1, f"I{g}": 1}, rate)]
        reactions += [tj.Reaction({f"I{g}": -1}, f"2 * I{g}", name=f"gone{g}")]
        start |= {f"S{g}": Binomial(size - (g == 0), "eta"), f"I{g}": int(g == 0)}
    return tj.likelihood(
        tj.Network(dict.fromkeys(start), reactions),
        tj.datasets.consett(),
        start=start,
        start_time=0,
        observe={"cases": NegativeBinomial(f"rho * ({recovered})", 10)},
        supports={"rho": "unit"},
        **options,
    )


SIX = 3000, 5000, 6000, 7000, 8000, 9000


def test_consett_in_six_groups():
    whole, split = consett([38000], atol=0.05, method="saddlepoint"), consett(SIX)
    params = {"beta": 3.9, "eta": 0.59, "rho": 0.058}
    assert split(params) == pytest.approx(whole(params), abs=0.5)
    options = {"start": params, "progress": False, "draws": 2000}
    grid, found = (
        tj.sample(each, jax.random.key(0), **options).posterior for each in (whole, split)
    )
    for name in params:
        expected, logs = np.log(grid[name].values), np.log(found[name].values)
        assert logs.mean() == pytest.approx(expected.mean(), abs=0.1 * expected.std())
        assert logs.std() == pytest.approx(expected.std(), rel=0.1)


def two_towns(rng, beta):
    """Weekly reports of an SEEIR outbreak from three cases, by a plain Gillespie loop."""
    x, onsets = np.array([[300, 0, 0, 3], [300, 0, 0, 0]]), np.zeros((12, 2))
    time = 0.0
    while x[:, 1:].any():
        force = beta * np.array([[0.8, 0.2], [0.2, 0.8]]) @ x[:, 3] / 300
        rates = x * np.column_stack([force, [[2.0, 2.0, 1.0]] * 2])
        if (time := time + rng.exponential(1 / rates.sum())) >= 12:
            break
        town, stage = divmod(rng.choice(8, p=rates.ravel() / rates.sum()), 4)
        x[town, stage] -= 1
        x[town, min(stage + 1, 3)] += stage < 3
        onsets[int(time), town] += stage == 2
    return rng.negative_binomial(10, 10 / (10 + 0.5 * onsets))


def rank_of_the_truth(number):
    rng = np.random.default_rng(number)
    beta = 2 * np.exp(0.25 * rng.normal())
    seir = tj.models.seir(303).with_stages({"E": 2})
    contacts = {"infection": 303 / 300 * np.array([[0.8, 0.2], [0.2, 0.8]])}
    model = tj.stratify(seir, {"a": {"N": 303}, "b": {"N": 303}}, contacts=contacts)
    cases = two_towns(rng, beta)
    loglik = tj.likelihood(
        model,
        tj.Series(1 + np.arange(12), {"cases_a": cases[:, 0], "cases_b": cases[:, 1]}),
        start={"S_a": 300, "S_b": 300, "E": 0, "I": {"a": 3}},
        start_time=0,
        observe={"cases": NegativeBinomial("0.5 * onset", 10)},
        seed=number,
    )
    options = {"prior": {"beta": tj.priors.LogNormal(np.log(2), 0.25)}, "start": {"beta": 2.0}}
    options |= {"fixed": {"alpha": 1.0, "sigma": 1.0}, "check_dispersion": False}
    draws = tj.sample(loglik, jax.random.key(number), **options, progress=False)
    return np.mean(draws.posterior["beta"].values < beta)


def test_simulation_based_calibration(recwarn):
    assert stats.kstest([rank_of_the_truth(n) for n in range(100)], "uniform").pvalue > 0.01
