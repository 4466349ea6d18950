"""Plainly right versions of the fast algorithms: dense matrices, built one entry at a time."""

import itertools

import numpy as np
import scipy.linalg


def generator(dims, moves):
    """A dense generator from a function state -> [(change, rate)]. What leaves the grid is lost."""
    Q = np.zeros(dims + dims)
    for state in itertools.product(*map(range, dims)):
        for change, rate in moves(*state):
            target = tuple(np.add(state, change))
            Q[state + state] -= rate
            if all(0 <= x < n for x, n in zip(target, dims, strict=True)):
                Q[target + state] += rate
    return Q.reshape(np.prod(dims), -1)


def log_entries(dims, moves, times, states):
    """The log-probability of each step of a path."""
    Q, index = generator(dims, moves), np.ravel_multi_index(np.transpose(states), dims)
    steps = zip(np.diff(times), index[:-1], index[1:], strict=True)
    return np.log([scipy.linalg.expm(t * Q)[after, before] for t, before, after in steps])


def slopes(f, params, step=1e-6):
    """Central differences of a function of a dict of numbers."""
    return {
        name: (f({**params, name: value + step}) - f({**params, name: value - step})) / (2 * step)
        for name, value in params.items()
    }
