"""Which filter a job gets, and what the saddle-point filter refuses. Nothing here compiles."""

import itertools

import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.likelihoods.noisy_counts.saddle_filter import structure
from tensir_jax.likelihoods.noisy_counts.saddle_filter.likelihood import SaddleLikelihood

REPORTS = {"cases": tj.observe.NegativeBinomial("rho * infection", "k")}


def epidemic(population, cases, infected, **options):
    data = tj.Series(np.arange(1.0, len(cases) + 1), {"cases": np.array(cases, float)})
    options = {"observe": REPORTS, "start": {"S": "N - I", "I": infected}} | options
    return tj.likelihood(tj.models.sir(population), data, start_time=0.0, **options)


def test_a_job_gets_an_estimate_only_if_it_asks_or_is_too_large():
    assert not isinstance(epidemic(40, [1, 2], 2), SaddleLikelihood)
    assert not isinstance(epidemic(40, [1, 2], 2, atol=1e-3), SaddleLikelihood)
    assert epidemic(40, [1, 2], 2, method="saddlepoint").exact is None
    assert epidemic(120, [9, 20], 9, atol=0.01).exact is not None
    large = epidemic(10**9, [1e6, 2e6], 10**7)
    assert (large.traits.noise, large.exact, large.parameters) == (
        1e-3,
        None,
        ("alpha", "beta", "k", "rho"),
    )
    with pytest.raises(tj.LimitError, match="spread over"):
        epidemic(10**9, [1e6, 2e6], 10**7, method="uniformization")


def test_ten_species_with_small_counts_get_particles_or_the_reason():
    names = [f"X{n}" for n in range(10)]
    steps = [tj.Reaction({a: -1, b: 1}, f"k * {a}") for a, b in itertools.pairwise(names)]
    model = tj.Network(dict.fromkeys(names), [tj.Reaction({"X0": 1}, "a"), *steps])
    data, seen = tj.Series([1, 2], {"y": [3, 0]}), {"y": tj.observe.Poisson("X9")}
    start = dict.fromkeys(names, 2)
    assert tj.likelihood(model, data, observe=seen, start=start, start_time=0).traits.is_random
    with pytest.raises(tj.LimitError, match=r"10 hidden counts, since the counts are small"):
        tj.likelihood(model, data, observe=seen, start=start, start_time=0, method="saddlepoint")


def test_exact_observations_and_bad_tolerances_are_refused():
    exact = {"cases": tj.observe.Exact("infection")}
    with pytest.raises(tj.ModelError, match="needs noisy observations"):
        epidemic(40, [1, 2], 2, observe=exact, method="saddlepoint")
    assert epidemic(10**9, [1e6, 2e6], 10**7, observe=exact).traits.is_random
    for atol in (0, -1, np.nan, "small"):
        with pytest.raises(tj.ModelError, match="atol"):
            epidemic(40, [1, 2], 2, atol=atol)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (tj.models.sir(100), "I"),
        (tj.models.seir(100), "EI"),
        (tj.models.predator_prey(100), "XY"),
        (tj.models.gene_expression(), ""),
        (
            tj.Network(
                {"A": None, "B": None},
                [tj.Reaction({"A": -1, "B": 1}, "k * A"), tj.Reaction({"A": 1, "B": -1}, "r * B")],
            ),
            "",
        ),
    ],
)
def test_the_species_that_multiply(model, expected):
    assert "".join(np.array(list(model.species))[structure.mortal(model)]) == expected


def test_the_small_species_of_a_conserved_pair_gets_the_axis():
    data, seen = tj.Series([1, 2], {"y": [3, 0]}), {"y": tj.observe.Poisson("I")}
    start = {"S": 99_999, "I": 1}
    loglik = tj.likelihood(
        tj.models.sis(10**5), data, observe=seen, start=start, method="saddlepoint"
    )
    assert loglik.problem.chain.space.names == ("I",)
