"""The lattice route: the uniformization series, on the cells that can reach the target.

A uniformized path has K events, which `grid.py` lays out, and m *idle* steps that change nothing.
Let rho(x) be the exit rate of cell x, and c = (gamma - rho) t / D for a constant D. Then

    v_m(x) = c(x) v_{m-1}(x) + sum_j rate_j(x - e_j) v_m(x - e_j),
    p = exp(-gamma t) t^K sum_m D^m / (K + m)! v_m(target).

D is `max_idle` = (gamma - the smallest rho) t, or 1 if that is less, so that c is at most 1.

The *layers* v_m come in blocks. A block crosses the lattice as one wavefront, in which each layer
lags one anti-diagonal behind the layer before it, so that a step is a shift and a multiply-add.
A *chunk* is as many anti-diagonals as a block has layers. Axis 0 wraps around: the next block
enters the lattice while the last one is still leaving it. Each cell has one exponent for all layers
of a block, which comes from its magnitude in the first; see `uniformization/scaling.py`.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

from tensir_jax.autodiff.control import first_failure
from tensir_jax.methods.event_lattice.grid import EventLattice, from_below, positions
from tensir_jax.methods.uniformization import scaling
from tensir_jax.methods.uniformization.entry import LOG_ZERO, STAY_MARGIN, Entry, scaled_log
from tensir_jax.status import Status

_LEAST_IDLE = 1e-3
"""Added to gamma t, so that every idle weight is positive even where nothing can happen."""
_Idle = tuple[Array, Array]
"""gamma and t / D, from which c follows."""


class LatticeShape(NamedTuple):
    """The static sizes that one compiled program serves."""

    along: int
    """The most firings on axis 0."""
    across: tuple[int, ...]
    """The cells on each other axis."""
    layers: int
    """Layers in a block. Even, and at most 64, beyond which one exponent cannot cover them."""

    def memory(self, tangents: int) -> int:
        """Bytes of working memory, with so many derivatives."""
        # A stored cell has a float64 and an int32. A layer in flight has about 20 float64.
        stored = (self.along + 2 * self.layers) * (12 + 8 * tangents)
        return math.prod(self.across) * (stored + 160 * self.layers * (1 + tangents))


class _Layer(NamedTuple):
    """A layer on many cells, as value * 2**exponent."""

    value: Array
    exponent: Array


class _Front(NamedTuple):
    """What passes from one chunk of anti-diagonals to the next."""

    wave: Array
    """Axes: layer, from the last, then the lattice. Each has one more cell, as a halo."""
    weights: list[Array]
    """The scaled c and moves of the chunk before, which the later layers have yet to cross."""
    magnitude: Array
    """Of the first layer, on the newest anti-diagonal."""
    newest: Array
    """The last layer on the newest anti-diagonal that it has reached."""
    stored: _Layer
    """The last layer of the block before, on one turn of axis 0. Axes: chunk, then as `Cells`."""


class _Sum(NamedTuple):
    """The series so far."""

    layers: Array
    log_total: Array
    mean_steps: Array
    """The mean of K + m, weighted by the terms. It gives the derivative in t."""
    log_tail: Array
    """A bound on the terms to come, relative to the total."""


def _extremes(lattice: EventLattice, shape: LatticeShape) -> tuple[Array, Array]:
    """The smallest and the largest exit rate. The largest is infinite if a rate is invalid."""
    origin, rows = jnp.zeros(len(shape.across)), jnp.arange(shape.layers)

    def chunk(index: Array, seen: tuple[Array, Array]) -> tuple[Array, Array]:
        here = lattice.cells(positions(index * shape.layers + rows, origin, shape.across))
        rate = lax.stop_gradient(here.exit_rate)
        low = jnp.minimum(seen[0], jnp.where(here.inside, rate, jnp.inf))
        return low, jnp.maximum(seen[1], jnp.where(here.invalid, jnp.inf, rate))

    size = (shape.layers, *shape.across)
    start = jnp.full(size, jnp.inf), jnp.zeros(size)
    low, high = lax.fori_loop(0, lattice.events // shape.layers + 1, chunk, start)
    return jnp.min(low), jnp.max(high)


def _sources(x: Array, lead: int, fill: float = 0.0) -> list[Array]:
    """For each reaction, `x` at the cell that it comes from, one anti-diagonal earlier."""
    return [x] + [from_below(x, axis, fill) for axis in range(lead, x.ndim)]


def _weights(
    lattice: EventLattice, k: Array, period: Array, idle: _Idle, before: _Layer, last: Array
) -> tuple[list[Array], Array, Array, Array]:
    """Scale a chunk: its weights, the layer that enters it, its exponents and last magnitudes."""
    along, *across = positions(jnp.append(k[0] - 1, k), jnp.zeros(last.ndim), last.shape)
    turns = jnp.floor((along + 0.5) * (1.0 / period))
    wrapped = jnp.where(turns > 0, along - turns * period, along)
    here = lattice.cells([wrapped, *across])
    # Before the start and past the target, values pass through unchanged along axis 0.
    through = ((along <= 0) | (wrapped > lattice.firings[0]))[1:]
    moves = [jnp.where(through, 1.0, here.moves[0][:-1])]
    moves += [from_below(move[:-1], axis) for axis, move in enumerate(here.moves[1:], 1)]
    gamma, unit = idle
    stay = jnp.where(here.inside[1:], (gamma - here.exit_rate[1:]) * unit, 0.0)

    # The recurrence of the first layer, in rough logarithms, gives each cell's magnitude.
    def step(previous: Array, logs: list[Array]) -> tuple[Array, Array]:
        edges = zip(logs[1:], _sources(previous, 0, scaling.ZERO), strict=True)
        new = scaling.add([logs[0], *(a + b for a, b in edges)])
        return new, new

    logs = [scaling.log2(stay * before.value) + before.exponent, *map(scaling.log2, moves)]
    # A block's layers are read at different cells past the target, so those share one exponent.
    logs[1] = jnp.where(through, 0.0, logs[1])
    final, magnitudes = lax.scan(step, last, logs)
    magnitudes = jnp.concatenate([last[None], magnitudes])
    exponents = scaling.exponent(magnitudes)
    origins = _sources(exponents[:-1], 1), _sources(magnitudes[:-1], 1, scaling.ZERO)
    weights = [
        move * scaling.ratio(power, exponents[1:], (move > 0) & (log > scaling.ZERO / 2))
        for move, power, log in zip(moves, *origins, strict=True)
    ]
    carries_mass = (before.value > 0) & (stay > 0)
    entering = before.value * scaling.ratio(before.exponent, exponents[1:], carries_mass)
    return [stay, *weights], entering, exponents[1:], final


def _advance(wave: Array, weights: list[Array], entering: Array) -> tuple[Array, Array]:
    """Move the wavefront across one chunk. Also gives the last layer, as it is finished."""
    layers, rank = len(entering), entering.ndim - 1
    body = (slice(1, None),) * rank

    def step(n: Array, old: Array, new: Array) -> tuple[Array, Array]:
        row = lax.dynamic_slice_in_dim(entering, n, 1, allow_negative_indices=False)
        old = lax.dynamic_update_slice(old, row, (layers, *[1] * rank))
        # In the order of `weights`: the layer before, then the same layer one event earlier.
        sources = [old[(slice(1, None), *body)], old[(slice(-1), *body)]] + [
            old[(slice(-1), *body[:axis], slice(-1), *body[axis + 1 :])] for axis in range(rank)
        ]
        total = sum(
            lax.dynamic_slice_in_dim(weight, n + 1, layers, allow_negative_indices=False) * source
            for weight, source in zip(weights, sources, strict=True)
        )
        return old, lax.dynamic_update_slice(new, jnp.asarray(total), (0, *[1] * rank))

    # Two buffers take turns, so that XLA updates both in place.
    def two_steps(buffers: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        a, b = step(n, *buffers)
        b, a = step(n + 1, b, a)
        return (a, b), jnp.stack([b[(0, *body)], a[(0, *body)]])

    steps = jnp.arange(0, layers, 2, dtype=jnp.int32)
    (wave, _), finished = lax.scan(two_steps, (wave, jnp.zeros_like(wave)), steps)
    return wave, finished.reshape(entering.shape)


def _next_chunk(
    lattice: EventLattice, idle: _Idle, turn: Array, index: Array, front: _Front
) -> _Front:
    """Cross chunk `index`. A turn of axis 0 takes `turn` chunks."""
    layers = len(front.wave) - 1
    # The offset lets each block reach the target with its last layer just as a chunk ends.
    k = index * layers + jnp.arange(layers) - (-lattice.events) % layers
    slot = index % turn
    before = _Layer(*(x[slot] for x in front.stored))
    period = turn * layers
    fresh, entering, exponents, last = _weights(lattice, k, period, idle, before, front.magnitude)
    weights = [jnp.concatenate(pair) for pair in zip(front.weights, fresh, strict=True)]
    wave, finished = _advance(front.wave, weights, entering)
    values = jnp.concatenate([front.newest[None], finished[:-1]])
    stored = _Layer(
        lax.dynamic_update_index_in_dim(front.stored.value, values, (index - 1) % turn, 0),
        lax.dynamic_update_index_in_dim(front.stored.exponent, exponents, slot, 0),
    )
    return _Front(wave=wave, weights=fresh, magnitude=last, newest=finished[-1], stored=stored)


def _first_front(shape: LatticeShape) -> _Front:
    """Probability one in layer 0, on its way to the first cell."""
    layers, rank = shape.layers, len(shape.across)
    wave = jnp.zeros((layers + 1, *(n + 1 for n in shape.across)))
    stored = jnp.zeros((shape.along // layers + 2, layers, *shape.across))
    return _Front(
        wave=wave.at[(layers - 1, *[1] * rank)].set(1.0),
        weights=[stored[0]] * (rank + 2),
        magnitude=jnp.full(shape.across, scaling.ZERO, float).at[(0,) * rank].set(0.0),
        newest=stored[0, 0],
        stored=_Layer(stored, stored.astype(jnp.int32)),
    )


def _add_block(lattice: EventLattice, max_idle: Array, front: _Front, series: _Sum) -> _Sum:
    """Add the block that has just passed the target to the series."""
    layers, target = len(front.wave) - 1, tuple(lattice.firings[1:])
    values = front.wave[(slice(layers - 1, None, -1), *(n + 1 for n in target))]
    idle = series.layers + jnp.arange(layers, dtype=jnp.float64)
    steps = lattice.events + idle
    # The terms D^m / (K + m)! v_m(target) of the series for p, with m = idle.
    logs = idle * jnp.log(jnp.maximum(max_idle, 1.0)) - gammaln(steps + 1)
    logs += scaling.exponent(front.magnitude[target]) * math.log(2)
    logs = scaled_log(values, logs, LOG_ZERO)
    total = logsumexp(jnp.append(logs, series.log_total))
    earlier = series.mean_steps * jnp.exp(series.log_total - total)
    mean_steps = earlier + jnp.exp(logs - total) @ steps
    # Term m + 1 is at most max_idle / (m + 1) times term m. That bounds the terms from the last on.
    geometric = -jnp.log1p(-jnp.minimum(max_idle / (idle[-1] + 1), 1.0))
    poisson = max_idle + gammaln(idle[-1] + 1) - idle[-1] * jnp.log(max_idle)
    log_tail = lax.stop_gradient(logs[-1] - total + jnp.minimum(geometric, poisson))
    log_tail = jnp.where(total > LOG_ZERO / 2, log_tail, -jnp.inf)
    return _Sum(series.layers + layers, log_total=total, mean_steps=mean_steps, log_tail=log_tail)


def lattice_entry(
    lattice: EventLattice, shape: LatticeShape, *, rtol: float, max_steps: Array
) -> Entry:
    """The probability of crossing the lattice in time t, at any rates and however small."""
    t, events, layers = lattice.t, lattice.events, shape.layers
    low, high = _extremes(lattice, shape)
    gamma = high * STAY_MARGIN + _LEAST_IDLE / t
    max_idle = (gamma - low) * t
    refusal = first_failure(
        INVALID_RATE=~jnp.isfinite(high), STEP_LIMIT=events + max_idle > max_steps
    )
    shared = lattice.log_constants()
    # A term's derivative can be gamma t times the term, and must not be cut short either.
    log_tolerance = math.log(rtol) - jnp.log1p(gamma * t)
    # In chunks: how long after one block the next enters, and how long each takes to cross.
    turn = jnp.maximum((lattice.firings[0] + 2 * layers - 1) // layers, 2)
    crossing = (events + 2 * layers - 1) // layers
    idle = gamma, t / jnp.maximum(max_idle, 1.0)
    next_chunk = functools.partial(_next_chunk, lattice, idle, turn)

    def unfinished(state: tuple[_Front, _Sum]) -> Array:
        _, series = state
        allowed = (refusal == Status.OK) & (events + series.layers <= max_steps)
        return (series.log_tail > log_tolerance) & allowed

    def next_block(state: tuple[_Front, _Sum]) -> tuple[_Front, _Sum]:
        front, series = state
        last = crossing + series.layers // layers * turn
        front = lax.fori_loop(jnp.where(series.layers > 0, last - turn, 0), last, next_chunk, front)
        return front, _add_block(lattice, max_idle, front, series)

    log_tail = jnp.where(shared > -jnp.inf, jnp.inf, -jnp.inf).astype(float)
    empty = _Sum(
        layers=jnp.int32(0),
        log_total=jnp.float64(LOG_ZERO),
        mean_steps=jnp.float64(0),
        log_tail=log_tail,
    )
    _, series = lax.while_loop(unfinished, next_block, (_first_front(shape), empty))
    log_p = series.log_total + shared + events * jnp.log(t) - gamma * t
    return Entry(
        log_p=jnp.where(series.log_total > LOG_ZERO / 2, log_p, -jnp.inf),
        d_log_t=series.mean_steps - gamma * t,
        error_bound=jnp.exp(series.log_tail),
        steps=events + series.layers,
        status=first_failure(refusal, STEP_LIMIT=~(series.log_tail <= log_tolerance)),
    )
