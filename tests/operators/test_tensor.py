import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensir_jax as tj
from tensir_jax.operators.tensor import flattened


@settings(max_examples=12)
@given(dims=st.lists(st.integers(1, 4), min_size=1, max_size=4), seed=st.integers(0, 999))
def test_agrees_with_numpy_kron(dims, seed):
    rng = np.random.default_rng(seed)
    Q, dense = 0, 0
    for _ in range(3):
        offsets = [rng.integers(1 - n, n) for n in dims]
        bands = [(rng.normal(size=n - abs(k)), k) for n, k in zip(dims, offsets, strict=True)]
        scale = rng.normal()
        Q = Q + np.float64(scale) * tj.kron(*(tj.Band(*band) for band in bands))
        dense = dense + scale * functools.reduce(np.kron, [np.diag(*band) for band in bands])
    p = rng.normal(size=dims)

    @jax.jit
    def views(Q):
        return (
            Q @ p,
            Q.T @ p.ravel(),
            Q.diagonal(),
            (Q / 2 - Q).to_dense(),
            flattened(Q).to_dense(),
        )

    expected = dense @ p.ravel(), dense.T @ p.ravel(), np.diag(dense), -dense / 2, dense
    for found, wanted in zip(views(Q), expected, strict=True):
        np.testing.assert_allclose(np.reshape(found, wanted.shape), wanted, atol=1e-13)


def test_stores_only_the_factors_and_uses_no_matrix_product():
    band = tj.Band(np.arange(1, 1000), offset=1)
    Q = tj.kron(band, band.T, band)
    assert sum(leaf.size for leaf in jax.tree.leaves(Q)) == 3001
    traced = jax.make_jaxpr(lambda Q, p: Q @ p)(Q, jax.ShapeDtypeStruct(Q.dims, float))
    assert "dot_general" not in str(traced)
    with pytest.raises(tj.LimitError, match="dense matrix needs about"):
        Q.to_dense()


def test_bands_matrices_and_operators_are_factors():
    matrix, band = np.array([[1, 2], [0, 3]]), tj.Band([4, 5], -1)
    np.testing.assert_array_equal(band @ [1, 2, 3], [0, 4, 10])
    Q = tj.kron(matrix, tj.kron(band, band.T))
    wanted = np.kron(matrix, np.kron(band.to_dense(), band.to_dense().T))
    np.testing.assert_array_equal(Q.to_dense(), wanted)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: tj.Band(np.eye(2)), "one diagonal"),
        (lambda: tj.Band([1], 0.5), "whole Python number"),
        (lambda: tj.kron(), "at least one"),
        (lambda: tj.kron("x"), "must be a Band"),
        (lambda: tj.kron(tj.Band([1])) + tj.kron(tj.Band([1], 1)), "sizes"),
        (lambda: tj.kron(tj.Band([1, 2])) @ jnp.ones(3), "acts on shape"),
        (lambda: tj.kron(tj.Band([1, 2])) * jnp.ones(2), "Q @ p"),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises(tj.ModelError, match=words):
        build()
