"""The size of the exact filter's buffers, and the refusal of a job that is too large for it."""

import dataclasses
import math

import numpy as np

from tensir_jax.errors import LimitError
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.methods.fsp import margins
from tensir_jax.observations.unknown_start import UnknownStart
from tensir_jax.util.limits import require_memory
from tensir_jax.util.messages import mention

_ROOM = 4
"""A buffer holds this many times the states that the law is expected to spread over."""
_NATS = 15.625
"""With the next, that is 10 sqrt(n) + 40 counts on an axis near n, about what windows come to."""
_SPARE_JUMPS = 20
"""On each side of an axis."""
_LEAST_CELLS = 2**14
"""A buffer of this size costs nothing to speak of."""
_CHUNK = 1024
"""The cells that are worked on at once, which fit a CPU's first cache."""
_BATCHED_CHUNK = 2**17
"""The same for an accelerator, which needs many to be busy."""


def sized(
    chain: HiddenChain, intervals: Interval, starts: Starts, options: PlanOptions
) -> HiddenChain:
    """Give the chain buffers that suit the counts, or refuse it with the estimate."""
    counters, jumps = chain.counters, chain.layout.jumps.max(axis=0)
    spans = (
        (intervals.reach[:, 1] - intervals.reach[:, 0]).max(axis=0)
        + 1
        + chain.layout.jumps.sum(axis=0)
    )
    seen = np.nanmax(np.abs(intervals.seen), initial=0)
    if chain.unknown_start is None:
        largest, firsts = starts.states.max(), chain.coordinates(starts.states[:, :, counters:])
        apart, steps = np.pad(np.ptp(firsts, axis=1).max(axis=0), (counters, 0)), jumps
    else:
        # Such a start spreads like a Poisson count, also along an axis that no reaction moves.
        largest, apart, steps = _typical_count(chain, chain.unknown_start), 0, np.fmax(jumps, 1)
    typical = np.full(len(spans), max(largest, seen))
    # Reports are taken to catch about half of the firings.
    typical[:counters] = 2 * seen
    widths = np.minimum(
        spans, 2 * margins.by_counts(typical, steps, _NATS, _SPARE_JUMPS) + apart + 1
    )
    expected = min(math.prod(widths.tolist()), 1e300)
    if expected > options.max_states:
        shape = " x ".join(f"{width:.0f}" for width in widths[:8])
        raise LimitError(
            f"The hidden counts would spread over about {expected:.3g} states ({shape}), and the "
            f"limit is {options.max_states:,}. Use a smaller population or fewer species, "
            "or raise " + mention("max_states") + "."
        )
    cells = min(math.prod(spans.tolist()), max(_ROOM * expected, _LEAST_CELLS) * options.window)
    chunk = _BATCHED_CHUNK if options.batched else _CHUNK
    # A small law should still span a few chunks, so that empty ones can be skipped.
    chunk = min(chunk, 2 ** math.ceil(math.log2(expected / (1 if options.batched else 4) + 32)))
    # The zeros on both sides of a window are at most one jump along each axis long.
    # A window that needs the whole buffer is taken to be at least 8 cells wide on each axis.
    padding = 2 * sum(
        jump * cells / min(spans[: a + 1].prod(), 8.0 ** (a + 1)) for a, jump in enumerate(jumps)
    )
    capacity = chunk * math.ceil((cells + padding) / chunk + 1)
    # An array for each reaction, and the working copies of the law and of its tangents.
    arrays = len(chain.space.changes) + 9 * (1 + len(chain.parameters))
    require_memory(
        8.0 * capacity * arrays,
        options.max_memory,
        f"A filter on {cells:.3g} states",
        "Use a smaller model",
    )
    return dataclasses.replace(chain, capacity=capacity, chunk=chunk)


def _typical_count(chain: HiddenChain, start: UnknownStart) -> float:
    """The size of an unknown start, before its parameters are known. Windows can widen later."""
    if start.model.population is not None:
        return float(start.model.population)
    values = chain.values([start.model.values.get(name, 1.0) for name in chain.parameters])
    with np.errstate(all="ignore"):
        counts = np.array(list(start.counts(start.centre(values, np), np).values()))
    return float(np.max(counts[np.isfinite(counts)], initial=0))
