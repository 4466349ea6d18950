"""The cumulant generating function K at a few real tilts, from the backward equation.

Let u(x, t) = E[exp(λ·(X(1) − x₁)) | X(t) = x]. Around the path x̄ with the tilt λ̄, and with
y = x − x̄, write log u = λ̄·y − (the action still to come) + w. Then, backward in time,

    dw/ds = Σ_j a_j(x) e^(λ̄·ν_j) (e^(w(y + ν_j) − w(y)) − 1) − x̄′·∇w + H(x, λ̄) − H(x̄, λ̄) + λ̄′·y.

The rates a_j may depend on the time. The equation is exact for any smooth x̄ and λ̄, so they need
no derivative. On the most likely path w is of order one whatever the counts, and nearly linear in
y. It is held as a polynomial, by its values at nodes. A finer polynomial runs beside it, on other
nodes, at fewer tilts and with no derivative.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point.bridge.chain import Bridge, Resolution
from tensir_jax.methods.saddle_point.bridge.path import Path
from tensir_jax.methods.saddle_point.bridge.polynomials import derivatives, in_chebyshev, nodes
from tensir_jax.methods.saddle_point.small import total
from tensir_jax.util.arrays import sum_of

TILT_SPACING = 0.5
_STATE_SPACINGS = 0.9, 0.7
"""In standard deviations. Closer nodes amplify rounding, and wider ones interpolate less well."""
_SUBSTEPS = 2, 4, 6, 8
"""Gragg's midpoint rule with so many substeps, extrapolated to order eight, makes one step."""
_ROUNDING = 2e-14
"""For each event, the part of a step's error that shorter steps would not remove."""
_HOPELESS = 2
"""Steps so short that this many times the limit would be needed mean that K has a pole."""

Pair = tuple[Array, Array]
"""Something of the main polynomial, and of the finer one."""


class Cumulants(NamedTuple):
    values: Array
    """K plus the action at each tilt, and then at the first tilts from the finer polynomial."""
    error: Array
    """Of the time steps. It is infinite if they did not reach the start."""
    evaluations: Array


class _Progress(NamedTuple):
    w: Pair
    """Axes: node, tilt."""
    t: Array
    """It runs back from 1 to 0."""
    h: Array
    """The length of the next step."""
    error: Array
    tries: Array


@jax.custom_jvp
def _exp_tail(x: Array) -> Array:
    """exp(x) − 1 − x for |x| up to about 3, by a series at x / 4 and two doublings."""
    tail = 0.0
    for power in range(11, 1, -1):
        tail = (tail + 0.25**power / math.factorial(power)) * x
    tail *= x
    for share in (0.25, 0.5):
        tail = 2 * tail + (share * x + tail) ** 2
    return tail


_exp_tail.defjvps(lambda dx, tail, x: dx * (tail + x))


@functools.cache
def _state_nodes(axes: int, degree: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Both sets of nodes, their derivative matrices, and where the second set begins."""
    main, fine = (nodes(axes, degree + 2 * k, h) for k, h in enumerate(_STATE_SPACINGS))
    split, count = len(main), len(main) + len(fine)
    slopes = np.zeros((axes, count, count))
    slopes[:, :split, :split] = derivatives(main, degree)
    slopes[:, split:, split:] = derivatives(fine, degree + 2)
    return np.vstack([main, fine]), slopes, split


def _weights(among: tuple[int, ...]) -> np.ndarray:
    """Richardson's weights for some of the midpoint rules."""
    shares = [math.prod(n**2 / (n**2 - m**2) for m in among if m != n) for n in _SUBSTEPS]
    return np.array(shares) * np.isin(_SUBSTEPS, among)


def _operators(changes: np.ndarray, whiten: Array, slopes: np.ndarray, degree: int) -> Array:
    """For each jump w(y + ν) − w(y) − ν·∇w, and then ∇w, as matrices on the nodes.

    The first-order parts of the jumps nearly cancel x̄′·∇w. Apart, they do so before rounding.
    """
    gradient = total(whiten[:, :, None, None] * slopes[:, None], 0)
    along = total(changes[:, :, None, None] * gradient[None], 1)

    # A jump is the exponential of a derivative, and on polynomials that series ends.
    def horner(k: Array, rest: Array) -> Array:
        return along @ (along + rest) / (degree - k)

    rest = lax.fori_loop(0, degree - 1, horner, jnp.zeros_like(along))
    return jnp.concatenate([rest, gradient])


def _extrapolated(changes: np.ndarray, operators: Pair, terms: Pair, w: Pair) -> Pair:
    """One step's change in w, and its difference from that of order six, along a first axis.

    `terms` has the coefficients of `operators` and the source, times the length of each substep.
    """

    def leap(k: Array, operators: Array, terms: Array, before: Array, now: Array) -> Array:
        own = lax.dynamic_index_in_dim(terms, k, keepdims=False, allow_negative_indices=False)
        *factors, source = own[:, :, None]
        moved = list((operators @ now).reshape(-1, *now.shape))
        slopes = moved[len(changes) :]
        for j, change in enumerate(changes.tolist()):
            linear = (n * slope for n, slope in zip(change, slopes, strict=True) if n)
            moved[j] += _exp_tail(moved[j] + sum_of(linear))
        return before + source + sum_of(a * b for a, b in zip(factors, moved, strict=True))

    def substep(k: Array, state: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
        return state[1], jax.tree.map(functools.partial(leap, k), operators, terms, *state)

    def rule(sums: Pair, own: Any) -> tuple[Pair, None]:
        (first, last), shares = own
        end = lax.fori_loop(first, last, substep, (w, w))[1]
        return jax.tree.map(lambda s, a, b: s + shares * (b - a)[None], sums, w, end), None

    ends = np.cumsum([0, *_SUBSTEPS])
    shares = np.stack([best := _weights(_SUBSTEPS), best - _weights(_SUBSTEPS[1:])], axis=1)
    zeros = jax.tree.map(lambda w: jnp.zeros((2, *w.shape)), w)
    return lax.scan(rule, zeros, ((ends[:-1], ends[1:]), shares[:, :, None, None]))[0]


def cumulants(
    bridge: Bridge,
    path: Path,
    roots: tuple[Array, Array],
    resolution: Resolution,
    tolerance: Array,
    events: Array,
) -> Cumulants:
    """K at the tilts λ̄(1) + L⁻ᵀη, for the nodes η. `roots` has L, the end's root, and L⁻¹."""
    (root, whiten), changes, axes = roots, bridge.changes, len(bridge.target)
    points, slopes, split = _state_nodes(axes, resolution.state_degree)
    tilts = nodes(axes, resolution.tilt_degree, TILT_SPACING)
    # The nodes' displacements from the path. Axes: axis, time, node.
    y = total(root[:, :, None] * points.T[None], 1)[:, None]
    both = _operators(changes, whiten, slopes, resolution.state_degree + 2)
    main, fine = both[:, :split, :split], both[:, split:, split:]
    operators = main.reshape(-1, split), fine.reshape(-1, len(points) - split)
    # For each substep of each midpoint rule, as shares of a step: its time, and its length.
    offsets = np.concatenate([np.arange(n) / n for n in _SUBSTEPS])
    lengths = np.concatenate([np.minimum(np.arange(n) + 1, 2) / n for n in _SUBSTEPS])
    in_time = in_chebyshev(path.series.shape[2])
    in_time = (path.series @ np.hstack(list(in_time))).reshape(2, axes, 3, -1)
    orders = np.arange(in_time.shape[-1])[:, None]
    # The integral weighs the outer tilts least, and an error there is largest.
    matters = 1 / (1 + np.sum(tilts**2, axis=1) / 2)[None]

    def step(w: Pair, t: Array, h: Array) -> tuple[Pair, Array]:
        times = t - h * offsets
        angles = jnp.arccos(jnp.clip(2 * times - 1, -1, 1))
        # Axes: (x′, λ), axis, (integral, value, derivative), time, node.
        along = (in_time @ jnp.cos(orders * angles[None]))[..., None]
        x, dx, tilt, dtilt = along[0, :, 0], along[0, :, 1], along[1, :, 1], along[1, :, 2]
        rates = bridge.rates(x + y, times[:, None])
        factors = jnp.exp(total(changes[:, :, None, None] * tilt[None], 1))
        # H(x, λ̄) − H(x̄, λ̄) + λ̄′·y. The first node is on the path.
        source = total((rates - rates[:, :, :1]) * (factors - 1), 0) + total(dtilt * y, 0)
        drift = total(changes[:, :, None, None] * (rates * factors)[:, None], 0) - dx
        terms = jnp.stack([*(rates * factors), *drift, source], axis=1)
        terms *= h * lengths[:, None, None]
        parts = terms[..., :split], lax.stop_gradient(terms[..., split:])
        main, fine = _extrapolated(changes, operators, parts, w)
        gap = jnp.max(jnp.abs(lax.stop_gradient(main[1])) * matters)
        return (w[0] + main[0], w[1] + fine[0]), gap

    def advance(now: _Progress) -> _Progress:
        h = jnp.minimum(now.h, now.t)
        new, gap = step(now.w, now.t, h)
        allowed = h * (tolerance / 4 + _ROUNDING * events)
        good = gap <= allowed
        # The gap of a step shrinks with the seventh power of its length, and `allowed` with it.
        change = jnp.clip(jnp.nan_to_num(0.8 * (allowed / gap) ** (1 / 6)), 0.2, 3.0)
        return _Progress(
            w=jax.tree.map(functools.partial(jnp.where, good), new, now.w),
            t=now.t - good * h,
            h=h * change,
            error=now.error + jnp.where(good, gap, 0.0),
            tries=now.tries + 1,
        )

    # With no tolerance to meet, no step is taken.
    most = jnp.where(tolerance > 0, resolution.most_steps, 0)

    def unfinished(now: _Progress) -> Array:
        return (now.t > 0) & (now.tries < most) & (now.t < _HOPELESS * most * now.h)

    fewer = math.comb(axes + resolution.correction_degree, axes)
    first = _Progress(
        w=(points[:split] @ tilts.T, points[split:] @ tilts[:fewer].T),  # pyright: ignore[reportArgumentType]
        t=jnp.ones(()),
        h=jnp.ones(()),
        error=jnp.zeros(()),
        tries=jnp.int32(0),
    )
    last = lax.while_loop(unfinished, advance, first)
    return Cumulants(
        values=jnp.concatenate([w[0] for w in last.w]),
        error=jnp.where(last.t > 0, jnp.inf, last.error),
        evaluations=last.tries * len(offsets),
    )
