import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tensir_jax.methods.hypercube import series, subsets


@given(st.lists(st.frozensets(st.integers(0, 69), max_size=5), min_size=1), st.booleans())
def test_every_subset_comes_once_and_after_its_parents(sets, one_word):
    events = 7 if one_word else 70
    sets = [frozenset(event % events for event in each) for each in sets]
    table = np.array([[event in each for event in range(events)] for each in sets])
    bounds = []
    parents, positions = subsets.subsets(table, bounds.append)
    width = parents.shape[2]
    rows = parents.transpose(0, 2, 1).reshape(-1, events)
    states = [frozenset(np.flatnonzero(row < len(rows)).tolist()) for row in rows]
    assert [states[position] for position in positions] == sets
    expected = {frozenset(c) for s in sets for k in range(6) for c in itertools.combinations(s, k)}
    assert set(states) == expected
    assert sum(map(bool, states)) + 1 == len(expected) == max(bounds)
    for position, state in enumerate(states):
        for event in state:
            assert states[rows[position, event]] == state - {event}
            assert rows[position, event] // width < position // width
    flipped = subsets.neighbours(parents)
    assert (np.take_along_axis(flipped, flipped, 1) == np.arange(len(rows))).all()


@given(st.integers(1, 2000), st.integers(0, 100))
def test_batches_hold_every_wanted_entry(count, seed):
    rng = np.random.default_rng(seed)
    starts, ends = rng.zipf(1.8, count) % 64, rng.integers(0, 64, count)
    times = rng.integers(1, 9, count) / 7
    plan = series.batches(starts, ends, times, 64)
    batch = plan.order // plan.cells.shape[1]
    end, column = np.divmod(plan.cells.ravel()[plan.order], plan.starts.shape[1])
    assert (plan.starts[batch, column] == starts).all()
    assert (end == ends).all()
    assert (plan.times.ravel()[plan.order] == times).all()
    assert np.count_nonzero(plan.times) == len(set(zip(starts, ends, times, strict=True)))
