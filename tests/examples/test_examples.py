"""The programs under docs/examples."""

import jax
import numpy as np
import pytest

from docs.examples import neural_beta, optax_loop

pytestmark = pytest.mark.slow


def test_optax_finds_the_eyam_maximum():
    assert optax_loop.main(200) == pytest.approx({"alpha": 3.204, "beta": 5.116}, rel=2e-3)


def test_blackjax_agrees_with_the_curvature_at_the_eyam_maximum():
    from docs.examples import blackjax_loop

    draws = blackjax_loop.main(250)
    assert draws.mean(axis=0) == pytest.approx(np.log([3.204, 5.116]), abs=0.03)
    assert draws.std(axis=0) == pytest.approx([0.09, 0.09], rel=0.25)


def test_numpyro_recovers_each_outbreak():
    from docs.examples import numpyro_hierarchy as example

    with jax.numpy_rank_promotion("allow"):  # NumPyro's own code broadcasts freely.
        draws = example.main(80)
    for name, truth in (("alpha", example.ALPHA), ("beta", example.BETAS)):
        logs = np.log(draws[name])
        assert np.all(np.abs(logs.mean(axis=0) - np.log(truth)) < 3 * logs.std(axis=0))
        assert np.all(logs.std(axis=0) < 0.4)


def test_the_network_beats_monthly_rates(shared, reference):
    loglik, beta = neural_beta.main(shared / "data" / "austria-covid19.csv", steps=30)
    assert loglik > sum(month["loglik"] for month in reference("austria")[2:4])
    assert beta[-7:].mean() > 2 * beta[:7].mean()
