"""Tensor trains and trains of matrices, against dense arrays."""

import functools

import jax
import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.operators.channels import lay_out


def test_a_train_is_its_dense_array():
    rng = np.random.default_rng(0)
    one, other = ([rng.normal(size=n) for n in (2, 3, 2)] for _ in range(2))
    outer = functools.partial(functools.reduce, np.multiply.outer)
    dense = 3 * outer(one) - outer(other)

    @jax.jit
    def views(a, b):
        train = np.float64(2) * a - b + a
        assert (train.rank, train.dims) == (3, (2, 3, 2))
        return train.round(2).to_dense(), train.sum(), train.marginal(-1), train[1, 2, 0]

    found = views(*map(tj.TensorTrain.from_factors, (one, other)))
    wanted = dense, dense.sum(), dense.sum(axis=(0, 1)), dense[1, 2, 0]
    for x, y in zip(found, wanted, strict=True):
        assert np.asarray(x) == pytest.approx(y, abs=1e-12)


@pytest.mark.parametrize("seed", range(30))
def test_the_channels_hold_any_sum_of_kronecker_products(seed):
    rng = np.random.default_rng(seed)
    terms, sites = rng.integers(1, 12), rng.integers(1, 6)
    labels = rng.integers(0, 3, (terms, sites)) * (rng.random((terms, sites)) < 0.7)
    pool, coefficients = np.array([np.eye(2), *rng.normal(size=(2, 2, 2))]), rng.normal(size=terms)
    layout = lay_out(labels, rng.integers(-1, sites, terms), pad=seed % 2 * 3)
    cores = np.zeros((sites + 1, layout.width, layout.width, 2, 2))
    for site, left, right, label, term in layout.edges:
        cores[site, left, right] += np.append(coefficients, 1.0)[term] * pool[label]
    dense = cores[0, 0]
    for core in cores[1:-1]:
        dense = np.einsum("pxy,pquv->qxuyv", dense, core).reshape(
            layout.width, 2 * len(dense[0]), -1
        )
    products = [functools.reduce(np.kron, pool[row]) for row in labels]
    assert dense[-1] == pytest.approx(np.tensordot(coefficients, products, 1), abs=1e-12)


def test_bad_trains_are_refused():
    train = tj.TensorTrain(np.ones((60, 1, 2, 1)), (2,) * 60)
    Q = tj.kron(np.array([[-1.0, 0.0], [1.0, 0.0]]))
    refused = {
        "one vector": lambda: tj.TensorTrain.from_factors([]),
        "no axis 60": lambda: train.marginal(60),
        "for each axis": lambda: train[(2,) * 60],
        "Cannot add": lambda: train + tj.TensorTrain(train.cores[:1], (2,)),
        "memory": train.to_dense,
        "needs rank=": lambda: tj.uniformization(Q, train, 1.0),
        "nothing else": lambda: tj.uniformization(Q, np.ones(2), 1.0, rank=2),
        "TensorOperators": lambda: tj.uniformization(np.eye(2), train, 1.0, rank=2),
    }
    for message, call in refused.items():
        with pytest.raises(tj.TensirError, match=message):
            call()
