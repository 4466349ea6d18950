"""Intervals of many sizes in one padded shape, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tensir_jax as tj


def check_deaths(starts, ends, rates, **options):
    """Independent deaths, with one series for each interval, have binomial probabilities."""
    names = "ABC"[: len(rates)]
    model = tj.Network(dict.fromkeys(names), [tj.Reaction({x: -1}, f"k{x} * {x}") for x in names])
    pairs = np.stack([starts, ends], axis=-1)
    data = [tj.Series([0, 1], dict(zip(names, pair, strict=True))) for pair in pairs]
    params = {f"k{x}": rate for x, rate in zip(names, rates, strict=True)}
    solution, slopes = tj.likelihood(model, data, **options).evaluate(params, gradient=True)
    exact = stats.binom.logpmf(ends, starts, np.exp(-np.array(rates))).sum(axis=1)
    assert_allclose(solution.pointwise, exact, rtol=0, atol=2e-10)
    wanted = ((starts - ends) / np.expm1(rates) - ends).sum(axis=0)
    assert_allclose([slopes[name] for name in params], wanted, rtol=1e-8)


@pytest.mark.slow
def test_boxes_without_their_padding():
    deaths = np.array([[13, 2, 9], [0, 11, 1], [5, 0, 0], [0, 0, 0], [13, 11, 9], [1, 1, 8]])
    ends = np.random.default_rng(0).integers(0, 20, deaths.shape)
    check_deaths(ends + deaths, ends, [0.4, 0.9, 0.1], method="uniformization")


@pytest.mark.slow
def test_many_intervals_of_a_few_events():
    rng = np.random.default_rng(0)
    # The first few fill the shape to its edges. With so few layers, most take several blocks.
    deaths = np.vstack(
        [[[63, 15], [15, 63], [63, 0], [0, 0]], rng.poisson(6, (100, 2)).clip(0, 15)]
    )
    ends = rng.integers(0, 30, deaths.shape)
    check_deaths(ends + deaths, ends, [0.3, 2.5])
