from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from tensir_jax.inference.mcmc.diagnostics import ess_bulk, r_hat, summarize


@settings(max_examples=30)
@given(st.integers(2, 4), st.integers(100, 601), st.floats(-0.6, 0.95), st.floats(0, 1))
def test_r_hat_and_ess_match_arviz(chains, length, memory, offset):
    import arviz

    x = lfilter([1], [1, -memory], np.random.default_rng(length).normal(size=(chains, length)))
    x[0] += offset
    x = np.round(x, 1)  # a rejected step repeats a value
    assert r_hat(x) == pytest.approx(float(arviz.rhat(x)), rel=1e-9)
    assert ess_bulk(x) == pytest.approx(float(arviz.ess(x)), rel=1e-2)


def test_chains_that_never_moved_are_the_worst_case():
    assert r_hat(np.ones((4, 100))) == np.inf
    assert ess_bulk(np.ones((4, 100))) == 1


def test_a_summary():
    logs = np.random.default_rng(0).normal(1, 0.5, (4, 5000))
    summary = summarize(SimpleNamespace(posterior={"rate": np.exp(logs), "real": logs[:1, :1] - 9}))
    rate = summary["rate"]
    assert [rate["log_mean"], rate["log_sd"]] == pytest.approx([1, 0.5], abs=0.01)
    assert rate["mean"] == pytest.approx(np.exp(1.125), rel=0.01)
    assert rate["quantiles"][0.975] == pytest.approx(np.exp(1.98), rel=0.03)
    assert np.isnan([summary["real"][name] for name in ("log_mean", "sd", "r_hat")]).all()
