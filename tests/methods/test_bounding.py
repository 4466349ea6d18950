"""The Laplace route's window, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tensir_jax as tj
from tensir_jax.methods.event_lattice.bounding import BoundingSweep
from tensir_jax.methods.event_lattice.grid import EventLattice


def test_the_window_drops_no_more_than_it_reports():
    # Two Poisson processes, so that F(s) is a binomial probability times a power.
    firings, constants = np.array([1200, 800], np.int32), np.array([3.0, 2.0])

    def rates(position):
        one = jnp.ones_like(position[0])
        return [one, one], [3 * one, 2 * one], one > 0

    def origin_at(index, _):
        return (index[None] * 6.4).astype(jnp.int32)

    @jax.jit
    def sweep(s, tilt, log_p):
        lattice = EventLattice(rates, jnp.array(constants), jnp.array(firings), jnp.float64(1))
        return BoundingSweep(lattice, tilt, s, 2 * (s + 5), (801,)).run(origin_at, (8,), log_p, 1.0)

    for s, lean in [(0.0, 1.0), (4.0, 1.1), (-3.0, 0.9)]:
        tilt, lost = constants * (s + 5) / 5 * [1, lean], []
        for log_p in (-60.0, 2.0, 7.0):
            value, log_scale, dropped = sweep(s, tilt, log_p)
            log_kept = np.log(value * (s + 5)) + log_scale - 800 * np.log(lean)
            lost.append(1 - np.exp(log_kept) / stats.binom.pmf(800, 2000, 0.4))
            assert -1e-10 < lost[-1] < dropped * np.exp(log_p) + 1e-10
            assert dropped <= 1
        assert lost[0] < 1e-10
        assert lost[-1] > 1e-6


@pytest.mark.slow
def test_a_wide_lattice_keeps_its_bound_near_the_data_and_far_from_it():
    reactions = [tj.Reaction({"A": -1}, "a * A"), tj.Reaction({"B": -1}, "b * B")]
    start, end = np.array([20_000, 9000]), np.array([18_700, 8100])
    data = tj.Series([0, 1], {"A": [start[0], end[0]], "B": [start[1], end[1]]})
    model = tj.Network({"A": None, "B": None}, reactions)
    loglik = tj.likelihood(model, data, method="laplace")
    spreads = np.repeat([0.05, 0.3, 1.0], 8)[:, None]
    for rates in np.log(start / end) * np.exp(
        spreads * np.random.default_rng(0).normal(size=(24, 2))
    ):
        solution, slopes = loglik.evaluate({"a": rates[0], "b": rates[1]}, gradient=True)
        exact = stats.binom.logpmf(end, start, np.exp(-rates)).sum()
        assert solution.error_bound[0] <= 1e-10
        assert solution.pointwise[0] == pytest.approx(exact, abs=2e-10)
        wanted = (start - end) / np.expm1(rates) - end
        assert [slopes["a"], slopes["b"]] == pytest.approx(wanted, rel=1e-7, abs=1e-5)
