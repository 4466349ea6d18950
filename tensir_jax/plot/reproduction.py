"""The effective reproduction number over time, under the cases. The command line uses it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tensir_jax.plot import canvas
from tensir_jax.plot.canvas import BLUE, GREY, INK, ORANGE
from tensir_jax.series.series import Series

_HEADROOM = 2.0
"""A band may run off the panel above so many times the highest value that was seen or estimated."""


def effective_reproduction(
    data: Series, bands: Mapping[str, Any], forecast: Mapping[str, Any] | None
) -> Figure:
    """`bands` and `forecast` are the JSON result's `reproduction` and `forecast`."""
    is_dated, has_cases = data.dates is not None, "cases" in data
    figure = canvas.new_figure(7.5, 5.6 if has_cases else 3.8)
    heights = [2, 3] if has_cases else [1]
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    top, ax, share = panels[0], panels[-1], f"median and {bands['level']:.0%}"
    entries = {f"estimate: {share}": _band(ax, _clock(bands, is_dated), bands, BLUE)}
    if forecast:
        clock = _clock(forecast, is_dated)
        entries[f"forecast: {share}"] = _band(ax, clock, forecast["reproduction"], ORANGE)
        if has_cases and "cases" in forecast["columns"]:
            _band(top, clock, forecast["columns"]["cases"], ORANGE)
    if has_cases:
        clock = data.times if data.dates is None else data.dates
        (entries["reported cases"],) = top.plot(clock, data["cases"], "o", color=INK, ms=2.5)
        top.set_ylabel("cases")
        _limit(top, np.nanmax(data["cases"]))
        canvas.plain_ticks(top.yaxis)
        canvas.tidy(top)
    ax.axhline(1, color=GREY, ls="--", lw=1)
    ax.set_ylabel("effective reproduction number")
    _limit(ax, max(np.nanmax(np.array(bands["median"], float)), 1.0))
    canvas.time_axis(ax, is_dated)
    canvas.tidy(ax)
    canvas.legend(figure, entries, loc="outside upper center", ncols=3, fontsize=9)
    return figure


def _clock(rows: Mapping[str, Any], is_dated: bool) -> np.ndarray:
    return np.array(rows["dates"], "datetime64[s]") if is_dated else np.array(rows["times"])


def _band(ax: Axes, clock: np.ndarray, values: Mapping[str, Any], colour: str) -> Any:
    median, low, high = (np.array(values[name], float) for name in ("median", "low", "high"))
    if len(clock) == 1:
        band = ax.vlines(clock, low, high, color=colour, alpha=0.25, lw=6)
    else:
        band = ax.fill_between(clock, low, high, color=colour, alpha=0.25, lw=0)
    (line,) = ax.plot(clock, median, color=colour, lw=1.8, marker="_" if len(clock) == 1 else "")
    return band, line


def _limit(ax: Axes, highest: float) -> None:
    ax.set_ylim(0, min(ax.get_ylim()[1], _HEADROOM * highest))
