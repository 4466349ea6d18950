"""A profile likelihood, with its threshold and its interval."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tensir_jax.errors import ModelError
from tensir_jax.inference.optimize.profile import Profile
from tensir_jax.plot import canvas
from tensir_jax.plot.canvas import BLUE, GREY, ORANGE, PLAIN, SHADES

_WIDE = 20
"""Positive values that span this factor get a logarithmic axis."""
_DEPTH = 4.0
"""The picture reaches at most this many times as far below the maximum as the threshold does."""


def profile(profile: Profile, *, ax: Axes | None = None) -> Figure:
    """Draw the profile log-likelihood, relative to its maximum, with the confidence interval.

    Args:
        profile: The result of `tj.profile`.
        ax: The axes to draw on. The default is a new figure.
    """
    if not isinstance(profile, Profile):
        raise ModelError(f"Give the result of tj.profile, not {type(profile).__name__}.")
    ax = ax or canvas.new_figure(6.0, 4.0).subplots()
    order = np.argsort(profile.values)
    x, y = profile.values[order], profile.loglik[order] - profile.maximum
    threshold, (low, high) = profile.threshold - profile.maximum, profile.interval

    first, last = min(x[0], profile.estimate), max(x[-1], profile.estimate)
    log = profile.support == "positive" and last > _WIDE * first > 0
    pad = 0.04 * (np.log(last / first) if log else (last - first) or abs(last) or 1.0)
    limits = (first / np.exp(pad), last * np.exp(pad)) if log else (first - pad, last + pad)

    # An end that is unknown is shaded as far as the profile is known to be above the threshold.
    inside = [profile.estimate, *x[y >= threshold]]
    known = np.where(np.isnan([low, high]), [min(inside), max(inside)], [low, high])
    band = ax.axvspan(*np.clip(known, *limits), color=SHADES[0.95], alpha=0.6, lw=0)
    ends = ["?" if np.isnan(end) else f"{end:.4g}".replace("inf", "∞") for end in (low, high)]
    keys = {
        f"{100 * profile.level:g}% interval: {' to '.join(ends)}": band,
        f"estimate: {profile.estimate:.4g}": ax.axvline(profile.estimate, color=ORANGE, lw=1.2),
    }
    ax.axhline(threshold, color=GREY, ls="--", lw=1)
    ax.plot(x, y, "o-", color=BLUE, lw=1.5, ms=3.5)
    bottom = 1.08 * max(np.nanmin([1.2 * threshold, *y]), _DEPTH * threshold)
    if (failed := np.isnan(y)).any():
        floor = np.full(failed.sum(), 0.97 * bottom)
        (keys["failed"],) = ax.plot(x[failed], floor, "x", color=GREY)
    canvas.set_scale(ax, "x", log, limits)
    ax.set_ylim(bottom, -0.08 * bottom)
    ax.set_xlabel(canvas.shown(profile.name), **PLAIN)
    ax.set_ylabel("profile log-likelihood − maximum")
    canvas.legend(ax, keys, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)
    canvas.tidy(ax)
    return canvas.figure_of(ax)
