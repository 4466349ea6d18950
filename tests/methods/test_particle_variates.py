"""The particles' random numbers, against the laws that they stand for."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tensir_jax.methods.particles import variates

EVEN = (np.arange(200_000) + 0.5) / 200_000


def test_the_bits_are_those_of_splitmix64():
    """The first outputs from the state 0, which any implementation gives."""
    found = variates.substream(np.uint64(0), np.arange(2))
    assert found.tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_neighbouring_streams_are_uniform_and_independent():
    first, second = (variates.uniform(variates.substream(7, n), (20_000,)) for n in (0, 1))
    assert stats.kstest(first, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.02


@pytest.mark.parametrize("mean", [0.0, 1e-3, 3.99, 4.0, 30.0])
def test_poisson_counts(mean):
    counts = jax.jit(variates.poisson)(EVEN[None], np.full((1, len(EVEN)), mean))
    p = np.bincount(np.ravel(counts).astype(int)) / len(EVEN)
    assert np.abs(p - stats.poisson.pmf(np.arange(len(p)), mean)).sum() / 2 < 1e-3


@settings(max_examples=30)
@given(
    st.lists(st.sampled_from([0.0, 1e-9, 0.3, 1.0, 7.0]), min_size=5, max_size=5),
    st.floats(0.01, 0.99),
)
def test_resampling_gives_each_its_share_to_within_one(weights, u):
    weights = np.append(weights, [0.5, 0.0])
    counts = np.bincount(
        jax.jit(variates.systematic, static_argnums=2)(u, weights, 64), minlength=7
    )
    assert (
        np.all(np.abs(counts - 64 * weights / weights.sum()) < 1) and not counts[weights == 0].any()
    )
