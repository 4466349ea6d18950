"""Histograms of single cells, against the law of a model, and the bursts of many genes."""

import math
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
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
_FEWEST_BARS = 3
"""Cells that all have the count 0 still show what the law gives the next counts."""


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
    # Each panel has bars of its own, since the counts at one time may be far below another's.
    bars = [_bars(seen[panel.ravel() == number], names[name]) for number in range(len(panels))]
    points = np.unique(np.concatenate([own for _, own in bars]))
    with jax.enable_x64(True):
        density = loglik.densities(params, name, points)

    across = min(len(panels), _COLUMNS)
    down = math.ceil(len(panels) / across)
    figure = canvas.new_figure(max(2.6 * across, 5.5), max(1.9 * down + 0.7, 3.6))
    axes = figure.subplots(down, across, squeeze=False).ravel()
    keys = {}
    for number, (ax, (condition, slot, time)) in enumerate(zip(axes, panels, strict=False)):
        own, place = panel.ravel() == number, (int(condition), int(slot))
        edges, within = bars[number]
        heights = np.histogram(seen[own], edges, weights=cells[own], density=True)[0]
        keys["cells"] = ax.stairs(heights, edges, fill=True, color=canvas.SHADES[0.95])
        # The mean of the model's density over the points of each bar.
        bar = np.digitize(within, edges) - 1
        law = np.bincount(bar, density[place][np.searchsorted(points, within)]) / np.bincount(bar)
        (keys["model"],) = ax.plot((edges[1:] + edges[:-1]) / 2, law, color=canvas.ORANGE)
        words = [f"{covariate} = {x[place[0]]:g}" for covariate, x in tally.covariates.items()]
        words += [f"time {time:g}"] * bool(np.ptp(panels[:, 2]) or loglik.plan.moves)
        title = ", ".join([*words, f"{cells[own].sum():,.0f} cells"])
        ax.set_title(canvas.shown(title), fontsize="small", **canvas.PLAIN)
        ax.locator_params(axis="x", nbins=5, integer=bool(np.all(within % 1 == 0)))
        canvas.tidy(ax)
    for ax in axes[len(panels) :]:
        ax.set_visible(False)
    canvas.legend(axes[0], keys)
    figure.supxlabel(canvas.shown(name), **canvas.PLAIN)
    figure.supylabel("probability")
    return figure


def bursts(table: Any, *, ax: Axes | None = None) -> Figure:
    """The burst size of each gene against its burst frequency. Genes with a warning are left out.

    Args:
        table: The result of `fit_genes`, or its CSV file as pandas reads it.
        ax: The axes to draw on. The default is a new figure.
    """
    if not {"model", "burst_size", "burst_frequency", "warning"} <= set(
        getattr(table, "columns", ())
    ):
        raise ModelError(f"Give the result of tj.fit_genes, not {table!r:.60}.")
    ax = ax or canvas.new_figure(6.5, 5).add_subplot()
    shown, keys = table[table["warning"].fillna("") == ""], {}
    # Thousands of genes need small, faint dots.
    style: Any = {"s": np.clip(5e3 / max(len(shown), 1), 5, 25), "alpha": 0.6, "linewidths": 0}
    for model, colour in ("bursty", canvas.BLUE), ("telegraph", canvas.ORANGE):
        own = shown[shown["model"] == model]
        dots = ax.scatter(own["burst_frequency"], own["burst_size"], color=colour, **style)
        keys[f"{model} model: {len(own):,}"] = dots
    for side, name in ("x", "burst_frequency"), ("y", "burst_size"):
        low, high = (shown[name].min(), shown[name].max()) if len(shown) else (1, 1)
        canvas.set_scale(ax, side, True, (low / 1.5, high * 1.5))
    ax.set(xlabel="burst frequency, per lifetime of a molecule", ylabel="burst size, in molecules")
    ax.set_title(f"{len(shown):,} of {len(table):,} genes have no warning", fontsize="medium")
    canvas.legend(ax, keys, loc="upper right", markerscale=np.sqrt(80 / style["s"]))
    canvas.tidy(ax)
    return canvas.figure_of(ax)


def _bars(seen: np.ndarray, observation: Any) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the bars, and the values at which the law is averaged over them."""
    whole = isinstance(observation, Exact) or emission(observation).counts_only
    if whole and np.all(seen == np.round(seen)):
        low = min(seen.min(), 0)
        span = max(seen.max() + 1 - low, _FEWEST_BARS)
        width = math.ceil(span / _BARS)
        edges = low - 0.5 + width * np.arange(math.ceil(span / width) + 1)
        return edges, np.arange(low, edges[-1])
    edges = np.histogram_bin_edges(seen, _BARS)
    return edges, (edges[1:] + edges[:-1]) / 2
