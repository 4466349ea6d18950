"""With more than four parameters a gradient comes from the adjoint, and so must a Hessian."""

import jax
import numpy as np
import pytest

import tensir_jax as tj
from tests import wide

NAMES, POINT = "abcde", np.array([1.0, 0.4, 0.02, 0.6, 0.05])
MODEL = tj.Network(
    {"X": 25},
    [tj.Reaction({"X": 1}, "a + b * X + c * X * X"), tj.Reaction({"X": -1}, "d * X + e * X * X")],
)
X = np.arange(26, dtype=np.longdouble)


@pytest.mark.parametrize(
    "noisy",
    [pytest.param(False, marks=pytest.mark.slow), pytest.param(True, marks=pytest.mark.lengthy)],
)
def test_a_hessian_in_five_parameters(noisy):
    data = tj.Series([0, 1, 2], {"X": [3, 5, 2]})
    hidden = {"observe": {"X": tj.observe.Poisson("X")}, "start": {"X": 3}}
    loglik = tj.likelihood(MODEL, data, **(hidden if noisy else {}))
    densities = [wide.poisson(y, X) if noisy else 1.0 * (y == X) for y in (5, 2)]

    def dense(p):
        moves = [((1,), p["a"] + p["b"] * X + p["c"] * X**2), ((-1,), p["d"] * X + p["e"] * X**2)]
        return wide.filtered(1.0 * (X == 3), moves, densities, 1.0, nats=50).sum()

    def slopes(x):
        return np.array(
            [wide.along(dense, dict(zip(NAMES, x, strict=True)), {n: 1})[1] for n in NAMES]
        )

    step = np.array([1.0, -0.5, 0.1, 0.3, 0.2])
    gradient = jax.grad(lambda x: loglik(dict(zip(NAMES, x, strict=True))))
    found = jax.jit(lambda x: jax.jvp(gradient, (x,), (step,)))(POINT)
    curvature = (slopes(POINT + 1e-6 * step) - slopes(POINT - 1e-6 * step)) / 2e-6
    np.testing.assert_allclose(found, [slopes(POINT), curvature], rtol=1e-6)
