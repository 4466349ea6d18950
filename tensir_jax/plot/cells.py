"""Histograms of single cells, against the law of a model."""

import math
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from tensir_jax.errors import ModelError
from tensir_jax.inference.optimize.fit import Fit
from tensir_jax.likelihoods.snapshots.likelihood import SnapshotLikelihood
from tensir_jax.observations.base import emission
from tensir_jax.observations.families import Exact
from tensir_jax.plot import canvas
from tensir_jax.util.checks import require_known

MAX_PANELS = 36
"""More would not fit on a page."""
_COLUMNS = 4
"""The panels side by side."""
_BARS = 60
"""About the most bars in a panel. Wider ranges share bars."""


def histograms(loglik: Any, params: Any, *, name: str | None = None) -> Figure:
    """The cells at each time and in each condition, with the law that the parameters give.

    Args:
        loglik: The result of `likelihood`, for snapshots.
        params: The result of `fit`, or a dict of parameters.
        name: The observed column. The default is the first.
    """
    if not isinstance(loglik, SnapshotLikelihood):
        raise ModelError(f"Give the result of tj.likelihood for tj.Snapshots, not {loglik!r:.60}.")
    params = params.params if isinstance(params, Fit) else params
    names = dict(loglik.problem.observe)
    require_known([name := name or next(iter(names))], names, "column")
    tally, rows = jax.device_get((loglik.problem.tally, loglik.rows))
    seen = tally.values[:, list(names).index(name)]
    # Each row of the data is an entry of the tally, whose axes are condition, time and value.
    condition, slot, value = np.unravel_index(rows.entry, tally.cells.shape)
    counted = ~np.isnan(seen[value]) & (rows.cells > 0)
    # A law at rest serves all times, but each gets a panel, since a drift would show there.
    for time in (rows.time, tally.times[condition, slot]):
        places = np.column_stack([condition, slot, time])
        panels, panel = np.unique(places[counted], axis=0, return_inverse=True)
        if len(panels) <= MAX_PANELS:
            break
    if not 0 < len(panels) <= MAX_PANELS:
        raise ModelError(
            f"A figure shows 1 to {MAX_PANELS} histograms, and these cells make {len(panels)}."
        )
    seen, cells = seen[value[counted]], rows.cells[counted]
    edges, points = _bars(seen, names[name])
    with jax.enable_x64(True):
        density = loglik.densities(params, name, points)
    bar = np.digitize(points, edges) - 1

    across = min(len(panels), _COLUMNS)
    down = math.ceil(len(panels) / across)
    figure = canvas.new_figure(max(2.6 * across, 5.5), max(1.9 * down + 0.7, 3.6))
    axes = figure.subplots(down, across, sharex=True, squeeze=False).ravel()
    keys = {}
    for number, (ax, (condition, slot, time)) in enumerate(zip(axes, panels, strict=False)):
        own, place = panel.ravel() == number, (int(condition), int(slot))
        heights = np.histogram(seen[own], edges, weights=cells[own], density=True)[0]
        keys["cells"] = ax.stairs(heights, edges, fill=True, color=canvas.SHADES[0.95])
        # The mean of the model's density over the points of each bar.
        law = np.bincount(bar, density[place]) / np.bincount(bar)
        (keys["model"],) = ax.plot((edges[1:] + edges[:-1]) / 2, law, color=canvas.ORANGE)
        words = [f"{covariate} = {x[place[0]]:g}" for covariate, x in tally.covariates.items()]
        words += [f"time {time:g}"] * bool(np.ptp(panels[:, 2]) or loglik.plan.moves)
        title = ", ".join([*words, f"{cells[own].sum():,.0f} cells"])
        ax.set_title(canvas.shown(title), fontsize="small", **canvas.PLAIN)
        canvas.tidy(ax)
    for ax in axes[len(panels) :]:
        ax.set_visible(False)
    # The lowest panel of each column gets the tick labels.
    for ax in axes[len(panels) - across : len(panels)]:
        ax.tick_params(labelbottom=True)
    canvas.legend(axes[0], keys)
    figure.supxlabel(canvas.shown(name), **canvas.PLAIN)
    figure.supylabel("probability")
    return figure


def _bars(seen: np.ndarray, observation: Any) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the bars, and the values at which the law is averaged over them."""
    whole = isinstance(observation, Exact) or emission(observation).counts_only
    if whole and np.all(seen == np.round(seen)):
        low = min(seen.min(), 0)
        width = math.ceil((seen.max() + 1 - low) / _BARS)
        edges = low - 0.5 + width * np.arange(math.ceil((seen.max() + 1 - low) / width) + 1)
        return edges, np.arange(low, edges[-1])
    edges = np.histogram_bin_edges(seen, _BARS)
    return edges, (edges[1:] + edges[:-1]) / 2
