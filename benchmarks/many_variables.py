"""Models with many variables whose answers are known, for the low-rank benchmarks and tests."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import tensir_jax as tj


def blocks(events: int = 100) -> np.ndarray:
    """A theta whose events interact strongly, but only within blocks of ten."""
    i, j = np.indices((events, events))
    theta = np.sin(1 + 3 * i + 7 * j + i * j) * (i // 10 == j // 10)
    return np.where(i == j, -2 + np.cos(2 * i), theta)


def spin_chain(g: Any) -> dict[str, Any]:
    """Glauber's chain with a frozen spin at its left end, as the parameters of `glauber`."""
    pull = 2 * jnp.arctanh(g)
    coupling = jnp.diag(pull[:-1], 1) + jnp.diag(pull[1:].at[-1].multiply(2), -1)
    return {"bias": -pull.at[0].set(0.0), "coupling": coupling}


def two_rows(model: tj.Network, start: Any, end: Any, time: float) -> tj.Series:
    return tj.Series([0.0, time], dict(zip(model.species, np.array([start, end]).T, strict=True)))


def tumours(theta: np.ndarray, ages: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One simulated tumour at each age."""
    table = np.zeros((len(ages), len(theta)), np.int32)
    for row, left in zip(table, ages, strict=True):
        while not row.all():
            waits = rng.exponential(size=len(row)) / np.exp(np.diag(theta) + theta @ row)
            waits[row == 1] = np.inf
            if (left := left - waits.min()) < 0:
                break
            row[np.argmin(waits)] = 1
    return table


def random_network(seed: int) -> tuple[tj.Network, Any, dict[str, Any], dict[str, Any]]:
    """A model of 10 to 14 variables, one row of data, options and parameters.

    The kinds take turns: tumours of known age (0) and of unknown age (2), and neurons (3).
    The couplings run from weak and sparse to strong and dense.
    """
    rng = np.random.default_rng(seed)
    kind = (0, 0, 2, 3, 0, 0, 2, 0)[seed % 8]
    strength, density = np.exp(rng.uniform(np.log([0.1, 0.05]), np.log([2.0, 1.0])))
    size, density = (12, density / 3) if kind == 3 else (16, density)
    matrix = rng.normal(0, strength, (size, size)) * (rng.random((size, size)) < density)
    if kind == 3:
        model = tj.models.glauber(size)
        params = {"bias": rng.normal(0, 1, size), "coupling": matrix}
        start, end = rng.integers(0, 2, (2, size))
        # Returning to the start makes the two trains mirror images, which hides errors best.
        end = start if seed % 3 == 0 else end
        return model, two_rows(model, start, end, rng.uniform(0.3, 3)), {}, params
    np.fill_diagonal(matrix, rng.normal(-1, 1, size))
    options = {} if kind == 2 else {"times": rng.uniform(0.3, 3)}
    row = rng.permutation(size) < rng.integers(10, 15)
    return tj.models.mutual_hazard(size), row[None], options, {"theta": matrix}


def cohort() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """theta with 50 couplings among 100 events, 1,000 tumours, and their ages.

    The last 20 tumours are old, and have 30 to 50 events. The others have about four.
    """
    rng = np.random.default_rng(0)
    theta = np.diag(rng.normal(-3.2, 0.7, 100))
    # Commoner events are coupled more often. Between two rare ones, no data would show it.
    odds = np.exp(np.add.outer(np.diag(theta), np.diag(theta))) * np.tri(100, k=-1)
    pairs = rng.choice(100**2, 50, replace=False, p=(odds / odds.sum()).ravel())
    theta.flat[pairs] = rng.uniform(1.0, 2.0, 50) * rng.choice([1, 1, 1, -1], 50)
    ages = np.concatenate([rng.uniform(0.4, 0.8, 980), rng.uniform(8.0, 10.0, 20)])
    return theta, tumours(theta, ages, rng), ages
