"""The two figures of the paper's study of COVID-19 in Austria, for any SIR epidemic."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tensir_jax.errors import DataError, ModelError
from tensir_jax.plot import canvas
from tensir_jax.plot.canvas import BLUE, GREY, INK, ORANGE, PLAIN
from tensir_jax.plot.densities import RATES, THRESHOLD, Marginal, draw_cross, marginals, shade
from tensir_jax.series.series import Series, single_series
from tensir_jax.util.checks import require_known

_INSET = 0.36
"""The side of a magnified view, as a share of its panel's."""


def timeline(series: Series, *, ax: Axes | None = None) -> Figure:
    """Draw the numbers infected and recovered, which includes the dead.

    Args:
        series: The columns `S` and `I`, with the population.
        ax: The axes to draw on. The default is a new figure.
    """
    if not isinstance(series, Series) or series.population is None:
        raise DataError("Give a tj.Series with the columns S and I, and with its population.")
    times, _ = single_series(series)
    infected, recovered = series["I"], series.population - series["S"] - series["I"]
    clock = times if series.dates is None else series.dates
    ax = ax or canvas.new_figure(7.5, 3.8).add_subplot()
    keys = {
        "infected": ax.plot(clock, infected, color=ORANGE, lw=2)[0],
        "recovered or dead": ax.plot(clock, recovered, color=BLUE, lw=2)[0],
    }
    ax.fill_between(clock, infected, color=ORANGE, alpha=0.12, lw=0)
    ax.margins(x=0)
    ax.set(ylabel="people", ylim=(0, None))
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    canvas.plain_ticks(ax.yaxis)
    canvas.time_axis(ax, series.dates is not None)
    canvas.tidy(ax)
    canvas.legend(ax, keys, loc="upper left")
    return canvas.figure_of(ax)


def posteriors(draws: Mapping[str, Any], *, crosses: Mapping[str, Any] | None = None) -> Figure:
    """Draw several posteriors of alpha and beta on the same logarithmic axes, a panel each.

    A posterior that is small on those axes is also shown magnified.

    Args:
        draws: For each panel's title, the result of `sample`.
        crosses: For some of the titles, the result of `least_squares`.
    """
    if not isinstance(draws, dict) or not 0 < len(draws) <= 36:
        raise ModelError("Give a dict from 1 to 36 titles to the results of tj.sample.")
    crosses = crosses or {}
    require_known(crosses, draws, "title")
    pairs = {key: marginals(draws[key], ["alpha", "beta"], crosses.get(key)) for key in draws}
    if any(len(pair) != 2 or not all(entry.log for entry in pair) for pair in pairs.values()):
        raise ModelError("alpha and beta must each be one positive number. Use tj.plot.posterior.")
    ends = np.log([entry.limits() for pair in pairs.values() for entry in pair])
    low, high = np.exp([ends.min(), ends.max()] + 0.08 * np.ptp(ends) * np.array([-1, 1]))
    columns = min(len(pairs), 3 if len(pairs) <= 9 else 6)
    rows = -(-len(pairs) // columns)
    figure = canvas.new_figure(max(0.7 + 3.3 * columns, 7), 1.2 + 3.35 * rows)
    figure.set_layout_engine("constrained", h_pad=0.09, w_pad=0.07)
    keys = canvas.shade_keys()
    keys["95% of the posterior"] = keys.pop("95%")
    for index, (title, (x, y)) in enumerate(pairs.items()):
        ax = figure.add_subplot(rows, columns, index + 1)
        ax.fill_between([low, high], [low, high], high, color="#fbf3ec", lw=0, zorder=0)
        (line,) = ax.plot([low, high], [low, high], **THRESHOLD)
        shade(ax, x, y)
        if cross := draw_cross(ax, x, y):
            keys["least-squares fit of the ODE"] = cross
        keys["R₀ = 1"] = line
        for side in "xy":
            canvas.set_scale(ax, side, True, (low, high))
        ax.set_box_aspect(1)
        ax.set_title(canvas.shown(title, 24), loc="left", weight="bold", size=11, **PLAIN)
        ax.set_title(f"R₀ = {np.median(y.values / x.values):.2f}", loc="right", size=10, color=INK)
        lowest, first = index + columns >= len(pairs), index % columns == 0
        ax.set(xlabel=RATES[0] if lowest else "", ylabel=RATES[1] if first else "")
        ax.tick_params(labelsize=9, labelbottom=lowest, labelleft=first, color=GREY)
        ax.spines[:].set_color("0.75")
        if index == 0:
            corner = {"transform": ax.transAxes, "color": GREY, "size": 8.5, "rotation": 45}
            ax.text(0.10, 0.16, "growing", ha="center", va="center", **corner)
            ax.text(0.16, 0.10, "shrinking", ha="center", va="center", **corner)
        _magnify(ax, x, y, low, high)
    canvas.legend(figure, keys, loc="outside lower center", ncols=len(keys), fontsize=9.5)
    return figure


def _magnify(ax: Axes, x: Marginal, y: Marginal, low: float, high: float) -> None:
    """Show a small posterior again, in the corner that hides least."""
    view = np.array([x.limits(cross=False), y.limits(cross=False)])
    # The same as shares of the panel, as are the `marks` that the inset must not hide.
    box = np.log(view / low) / np.log(high / low)
    if np.ptp(box, axis=1).max() > 0.7 * _INSET:
        return
    marks = [box.mean(axis=1)]
    if x.cross and y.cross:
        marks.append(np.log(np.array([x.cross, y.cross]) / low) / np.log(high / low))

    def clearance(corner: tuple[float, float]) -> float:
        distance = min(np.abs(np.array(corner) + _INSET / 2 - mark).max() for mark in marks)
        # The corners on the line R₀ = 1 are a last resort.
        on_line = (corner[0] > 0.5) == (corner[1] > 0.5)
        return min(distance, _INSET / 2 + 0.06) if on_line else distance

    # The margins leave room for tick labels, which face outward.
    corners = [(0.52, 0.08), (0.12, 0.56), (0.52, 0.56), (0.12, 0.08)]
    left, bottom = max(corners, key=clearance)
    inset = ax.inset_axes((left, bottom, _INSET, _INSET))
    inset.xaxis.set_ticks_position("top" if bottom > 0.5 else "bottom")
    inset.yaxis.set_ticks_position("right" if left > 0.5 else "left")
    shade(inset, x, y)
    inset.plot([low, high], [low, high], **THRESHOLD)
    draw_cross(inset, x, y)
    for side, limits in zip("xy", view, strict=True):
        canvas.set_scale(inset, side, True, tuple(limits), 3)
    inset.tick_params(labelsize=7, length=2, pad=1.5, colors="0.35")
    inset.spines[:].set_color("0.6")
    ax.indicate_inset_zoom(inset, edgecolor="0.45", alpha=0.7, linewidth=0.6)
