"""The Laplace route: invert the transform F(s) of p(t) on the line through its saddle point.

One sweep over the anti-diagonals of `grid.py` gives F(s), with no idle steps (Ho, Crawford and
Suchard 2018). With rho(x) the exit rate of cell x,

    f(x) = sum_j rate_j(x - e_j) f(x - e_j) / (s + rho(x)),    F = f(target).

The Bromwich integral is taken by the trapezoidal rule (Abate and Whitt 1992), at the *nodes*
s0 + i h k, where s0 is the saddle point. With the period T = 2 pi / h, the rule adds to p(t) its
*aliases*, multiples of p at t + T, t - T and so on.

The nodes are swept only in a *band* of cells around the likely path. docs/accuracy.md derives the
bounds on what the band, the spacing of the nodes and their number leave out.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.methods.event_lattice.bounding import BoundingSweep
from tensir_jax.methods.event_lattice.chunks import CHUNK, ChunkRates, arrivals, chunk_rates
from tensir_jax.methods.event_lattice.grid import EventLattice
from tensir_jax.methods.event_lattice.likely_path import SEGMENTS, LikelyPath, likely_path
from tensir_jax.methods.uniformization.entry import Entry
from tensir_jax.status import Status

_HEADROOM = 4.0
"""The most that s + rho outside the band may be, in units of its largest value inside."""
_SAFETY = 40
"""The Gaussian tails are cut at rtol / _SAFETY."""
_SKEW = 20
"""A sum of n holding times has a longer right tail than a Gaussian, so the period has
_SKEW / sqrt(n) standard deviations more."""


class LaplaceShape(NamedTuple):
    """The static sizes that one compiled program serves."""

    across: tuple[int, ...]
    band: tuple[int, ...]
    """The cells of the lattice, and of the band, on each axis but the first."""
    nodes: int

    def memory(self, tangents: int) -> int:
        """Bytes of working memory, with so many derivatives."""
        # About eight float64 arrays of each kind are alive at once.
        band = math.prod(self.band) * (self.nodes + 2 + CHUNK) * (1 + tangents)
        return 64 * (band + CHUNK * math.prod(self.across))


def z_score(rtol: float) -> float:
    """The standard deviations past which a Gaussian is a small part of `rtol`."""
    return math.sqrt(2 * math.log(_SAFETY / rtol))


@jax.custom_jvp
def _divide(re: Array, im: Array, x: Array, y: Array, norm: Array) -> tuple[Array, Array]:
    """(re + i im) / (x + i y), given norm = 1 / (x^2 + y^2). Real arrays vectorise best."""
    return (re * x + im * y) * norm, (im * x - re * y) * norm


@_divide.defjvp
def _divide_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    re, im = _divide(*primals)
    # Only the exit rate in x moves: y is a node's frequency, and `norm` follows from the two.
    d_re, d_im, d_x = tangents[:3]
    rest = lax.optimization_barrier((d_re - d_x * re, d_im - d_x * im))
    return (re, im), _divide(*rest, *primals[2:])


def _band_sweep(
    lattice: EventLattice,
    tilt: Array,
    origin_at: Callable[[Array, Array], Array],
    band: tuple[int, ...],
    s: tuple[Array, Array],
) -> tuple[Array, Array, Array, Array, Array]:
    """F at each node as (re, im, log scale), and the extreme exit rates in the band."""
    rank, nodes = len(band), len(s[0])
    real, imag = (x.reshape((nodes,) + (1,) * rank) for x in s)

    def step(f: tuple[Array, Array], row: ChunkRates) -> tuple[tuple[Array, Array], None]:
        moves = [move[None] for move in row.moves]
        x, y = real * row.live + row.exit_rate[None], imag * row.live
        y = jnp.broadcast_to(y, x.shape)
        norm = 1 / (x * x + y * y)
        return _divide(arrivals(moves, f[0]), arrivals(moves, f[1]), x, y, norm), None

    def chunk(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        re, im, log_size, previous, low, high = state
        origin = origin_at(index, previous)
        # Each node is rescaled to a total of one, which keeps it in the range of float64.
        size = lax.stop_gradient(jnp.sum(jnp.abs(re) + jnp.abs(im), axis=range(1, rank + 1)))
        re, im = (_slide(x, origin - previous) / size.reshape(real.shape) for x in (re, im))
        rows = chunk_rates(lattice, tilt, index, origin, band)
        rate = lax.stop_gradient(rows.exit_rate)
        inside = ~(rate < 0)
        low, high = jnp.minimum(low, jnp.where(inside, rate, jnp.inf)), jnp.maximum(high, rate)
        # Cells outside the lattice need any denominator but zero; past the target it must be one.
        live = lax.broadcast_in_dim(rows.live > 0, inside.shape, (0,))
        filler = jnp.where(live, 1 / lattice.t - jnp.min(real), 1.0)
        rows = rows._replace(exit_rate=jnp.where(inside, rows.exit_rate, filler))
        (re, im), _ = lax.scan(step, (re, im), rows)
        return re, im, log_size + jnp.log(size), origin, low, high

    empty, rates = jnp.zeros((nodes, *band)), jnp.zeros((CHUNK, *band))
    origin = jnp.zeros(rank, jnp.int32)
    first = empty.at[(slice(None), *[0] * rank)].set(1.0)
    start = first, empty, jnp.zeros(nodes), origin, rates + jnp.inf, rates
    chunks = lattice.events // CHUNK + 1
    re, im, log_size, origin, low, high = lax.fori_loop(0, chunks, chunk, start)
    # The result is NaN if the last band does not hold the target.
    offset = lattice.firings[1:] - origin
    missed = jnp.where(jnp.all((offset >= 0) & (offset < jnp.array(band, int))), 1.0, jnp.nan)
    target = (slice(None), *offset)
    return re[target] * missed, im[target], log_size, jnp.min(low), jnp.max(high)


def _slide(f: Array, distance: Array) -> Array:
    """Move the band up by at most a chunk on each axis. What it leaves behind is dropped."""
    padded = jnp.pad(f, [(0, 0)] + [(0, CHUNK)] * len(distance))
    return lax.dynamic_slice(padded, (jnp.int32(0), *distance), f.shape)


def _band_origin(
    lattice: EventLattice, path: LikelyPath, band: tuple[int, ...], index: Array, previous: Array
) -> Array:
    """Centre a chunk's band on the path, inside the lattice and within a chunk of the last band."""
    width, last = jnp.array(band, jnp.int32), lattice.firings[1:]
    knots = jnp.concatenate([0.0 * last[:, None], path.middles[1:], 1.0 * last[:, None]], axis=1)
    at = jnp.concatenate([jnp.zeros(1), (jnp.arange(SEGMENTS) + 0.5) / SEGMENTS, jnp.ones(1)])
    share = (index + 0.5) * CHUNK / jnp.maximum(lattice.events, 1)
    # Linear interpolation between the knots, for all axes at once.
    hats = jnp.clip((share - at[:-1]) / jnp.diff(at), 0, 1)
    centre = jnp.diff(knots, axis=1) @ hats
    origin = jnp.round(centre - (width - 1) / 2).astype(jnp.int32)
    origin = jnp.clip(origin, 0, jnp.maximum(last + 1 - width, 0))
    return jnp.clip(origin, previous, previous + CHUNK)


def laplace_entry(lattice: EventLattice, shape: LaplaceShape, *, rtol: float) -> Entry:
    """The probability of crossing the lattice in time t, or `BOUND_NOT_MET`."""
    t, visits, nodes = lattice.t, lattice.events + 1.0, shape.nodes
    path = likely_path(lattice)
    s0 = path.saddle
    period = path.sd * (z_score(rtol) + _SKEW / jnp.sqrt(visits))
    h = 2 * math.pi / period
    # Two more real nodes bound the aliases from t + period and from t - period.
    sides = s0 + period / path.sd**2 * jnp.array([-t / (t + period), t / (t - period)])
    sides = sides.at[1].set(jnp.where(period < t, sides[1], s0 + 1 / t))
    real = jnp.concatenate([jnp.full(nodes, s0), sides])
    imag = jnp.concatenate([h * jnp.arange(nodes), jnp.zeros(2)])
    origin_at = functools.partial(_band_origin, lattice, path, shape.band)
    re, im, log_size, low, high = _band_sweep(
        lattice, path.tilt, origin_at, shape.band, (real, imag)
    )

    # Everything below is in units of exp(s0 t) times the scale of node 0.
    size = jnp.exp(log_size - log_size[0] + (real - s0) * t)
    # p(t) = (h / pi) sum_k Re[exp(s_k t) F(s_k)], in which node 0 counts half.
    weight = jnp.full(nodes, h / math.pi).at[0].mul(0.5)
    terms = weight * (size * lax.complex(re, im) * jnp.exp(1j * imag * t))[:nodes]
    p = jnp.sum(terms.real)
    log_tilt = jnp.sum(lattice.firings * jnp.log(jnp.where(lattice.firings > 0, path.tilt, 1.0)))
    log_p = jnp.log(p) + s0 * t + log_size[0] - log_tilt + lattice.log_constants()

    # The three errors. First, the nodes past the last: |F| decays at least as fast as if every
    # state had the highest exit rate.
    width = s0 + high
    y = imag[nodes - 1] + h
    decay = visits * y / (width**2 + y**2)
    first = (1 + (y / width) ** 2) ** (-visits / 2)
    left_out = re[0] / math.pi * first * (h + (1 / decay) * visits / (visits - 1))
    # Second, the aliases, as a geometric series on each side.
    peak = 1 / jnp.sqrt(2 * math.pi * jnp.maximum(visits - 2, 0))
    aliases = (size * re)[nodes:] * (sides + high) * peak / jnp.expm1(jnp.abs(sides - s0) * period)
    aliases = aliases[0] + jnp.where(period < t, aliases[1], 0.0)
    # Third, the paths that leave the band: what a wider window has more at the real node s0, and
    # the probability of leaving that too.
    outside = dropped = 0.0
    if shape.band != shape.across:
        sweep = BoundingSweep(lattice, path.tilt, s0, _HEADROOM * width, shape.across)
        wide, log_wide, dropped = sweep.run(origin_at, shape.band, log_p, rtol / _SAFETY)
        outside = jnp.abs(wide * jnp.exp(log_wide - log_size[0]) - re[0])
        outside = outside * _HEADROOM * width * peak
    bound = lax.stop_gradient((left_out + aliases + outside) / p + dropped)
    accepted = (bound >= 0) & (bound <= rtol) & (sides[0] + low > 0) & jnp.isfinite(log_p)
    return Entry(
        log_p=log_p,
        d_log_t=t * (s0 - jnp.sum(imag[:nodes] * terms.imag) / p),
        error_bound=bound,
        steps=lattice.events,
        status=jnp.where(accepted, Status.OK, Status.BOUND_NOT_MET).astype(jnp.int32),
    )
