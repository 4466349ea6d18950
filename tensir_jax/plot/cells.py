"""Histograms of single cells, against the law of a model."""

import math
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from tensir_jax.errors import ModelError
from tensir_jax.inference.optimize.fit import Fit
from tensir_jax.likelihoods.noisy_counts.observations import Exact, emission
from tensir_jax.likelihoods.snapshots.likelihood import SnapshotLikelihood
from tensir_jax.plot import canvas
from tensir_jax.util.checks import require_known

MAX_PANELS = 36
_COLUMNS, _BARS = 4, 60
"""The panels side by side, and about the most bars in each. Wider ranges share bars."""


def histograms(loglik: Any, params: Any, *, name: str | None = None) -> Figure:
    """The cells at each time and in each condition, with the law that the parameters give.

    Args:
        loglik: The result of `likelihood`, for snapshots.
        params: The result of `fit`, or a dict of parameters.
        name: The observed column. The default is the first.
    """
    if not isinstance(loglik, SnapshotLikelihood):
        raise ModelError(f"Give the result of tj.likelihood for tj.Snapshots, not {loglik!r:.60}.")
    params, names = (
        params.params if isinstance(params, Fit) else params,
        dict(loglik.problem.observe),
    )
    require_known([name := name or next(iter(names))], names, "column")
    tally = jax.device_get(loglik.problem.tally)
    seen = tally.values[:, list(names).index(name)]
    known = ~np.isnan(seen)
    panels = np.argwhere(tally.cells[..., known].sum(axis=2) > 0)
    if not 0 < len(panels) <= MAX_PANELS:
        raise ModelError(
            f"A figure shows 1 to {MAX_PANELS} histograms, and these cells make {len(panels)}."
        )
    edges, points = _bars(seen[known], names[name])
    with jax.enable_x64(True):
        density = loglik.densities(params, name, points)
    bar = np.digitize(points, edges) - 1

    across = min(len(panels), _COLUMNS)
    down = math.ceil(len(panels) / across)
    figure = canvas.new_figure(max(2.6 * across, 5.5), max(1.9 * down + 0.7, 3.6))
    axes = figure.subplots(down, across, sharex=True, squeeze=False).ravel()
    keys = {}
    for ax, (condition, time) in zip(axes, panels, strict=False):
        cells = tally.cells[condition, time, known]
        heights = np.histogram(seen[known], edges, weights=cells, density=True)[0]
        keys["cells"] = ax.stairs(heights, edges, fill=True, color=canvas.SHADES[0.95])
        law = np.bincount(bar, density[condition, time]) / np.bincount(bar)
        (keys["model"],) = ax.plot((edges[1:] + edges[:-1]) / 2, law, color=canvas.ORANGE)
        words = loglik.describe(condition * tally.times.shape[1] + time).partition(" at ")[2]
        title = ", ".join(filter(None, [words, f"{cells.sum():,.0f} cells"]))
        ax.set_title(canvas.shown(title), fontsize="small", **canvas.PLAIN)
        canvas.tidy(ax)
    for ax in axes[len(panels) :]:
        ax.set_visible(False)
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
