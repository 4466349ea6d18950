"""Data over time, alone or against predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tensir_jax.errors import ModelError
from tensir_jax.inference.predictive.prediction import Prediction
from tensir_jax.plot import canvas, panels
from tensir_jax.plot.canvas import BLUE, GREY, INK, ORANGE, PLAIN, SHADES
from tensir_jax.series.series import Series, single_series
from tensir_jax.util.limits import require_count


def series(
    series: Series,
    *,
    names: str | Sequence[str] | None = None,
    groups: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each column of a series in a panel of its own.

    Args:
        series: The data.
        names: The columns to draw. The default is all of them.
        groups: To draw each name for each of these groups, such as `model.groups`.
        ax: The axes to draw one column on. The default is a new figure.
    """
    if not isinstance(series, Series):
        raise ModelError(f"Give a tj.Series, not {type(series).__name__}.")
    single_series(series)
    names, axes = _panels(names, series.names, groups, ax, series)
    columns = [np.asarray(series[name]) for name in names]
    for panel, name, values in zip(axes, names, columns, strict=True):
        panel.plot(_clock(series), values, "o-", color=BLUE, lw=1, ms=_dot(series))
        _label(panel, name)
    return canvas.figure_of(axes[0])


def prediction(
    prediction: Prediction,
    forecast: Prediction | None = None,
    *,
    names: str | Sequence[str] | None = None,
    groups: Sequence[str] | None = None,
    paths: int = 10,
    ax: Axes | None = None,
) -> Figure:
    """Draw the data against the median, the central 50% and 90% bands, and a few paths.

    Args:
        prediction: The result of `predict` or of `forecast`.
        forecast: The result of `forecast`, to draw after a prediction.
        names: The columns or species to draw. The default is the data's columns.
        groups: To draw each name for each of these groups, such as `model.groups`.
        paths: The number of single paths to draw.
        ax: The axes to draw one name on. The default is a new figure.
    """
    parts = [prediction] if forecast is None else [prediction, forecast]
    if not all(isinstance(part, Prediction) for part in parts):
        raise ModelError("Give the results of tj.predict or tj.forecast.")
    require_count(0, paths=paths)
    data, entries = prediction.data, {}
    names, axes = _panels(names, list(prediction.columns), groups, ax, data)
    for panel, name in zip(axes, names, strict=True):
        if name in data:
            dots = panel.plot(_clock(data), data[name], "o", color=INK, ms=_dot(data), zorder=5)
            entries["data"] = dots[0]
        for part in parts:
            ahead = part.times[0] > data.times[-1]
            handle = _bands(panel, part, name, ORANGE if ahead else BLUE, paths)
            source = "forecast" if ahead else "model"
            if part.took_off is not None:
                source += f", if it takes off ({part.took_off:.0%} do)"
            entries[f"{source}: median, 50% and 90%"] = handle
        _label(panel, name)
    if ax is None:
        columns = 3 if prediction.took_off is None else 2  # Its label is longer.
        canvas.legend(
            axes[0].figure, entries, loc="outside upper center", ncols=columns, fontsize=9
        )
    else:
        canvas.legend(ax, entries, fontsize=9)
    return canvas.figure_of(axes[0])


def reproduction_number(
    data: Series, spans: np.ndarray, centres: np.ndarray, intervals: np.ndarray, effective: Any
) -> Figure:
    """Draw β/α with its interval in each span of time. The command line uses it.

    `spans` and `intervals` have a row for each span. `effective` is None, or times and values.
    """

    def clock(times: np.ndarray) -> np.ndarray:
        if data.dates is None:
            return times
        seconds = np.round((times - data.times[0]) * 86_400).astype("timedelta64[s]")
        return data.dates[0] + seconds

    ax, steps = canvas.new_figure(7.5, 3.8).subplots(), clock(spans.ravel())
    band = ax.fill_between(steps, *np.repeat(intervals, 2, axis=0).T, color=SHADES[0.95], lw=0)
    (line,) = ax.plot(steps, np.repeat(centres, 2), color=BLUE, lw=1.8)
    entries: dict[str, Any] = {"β/α, with its 95% interval": (band, line)}
    if effective is not None:
        dots = ax.plot(clock(effective[0]), effective[1], "o", color=ORANGE, ms=_dot(data) - 1)
        entries["effective, β/α × S/N, at the maximum"] = dots[0]
    ax.axhline(1, color=GREY, ls="--", lw=1)
    ax.set_ylabel("reproduction number")
    canvas.time_axis(ax, data.dates is not None)
    canvas.legend(ax.figure, entries, loc="outside upper center", ncols=2, fontsize=9)
    canvas.tidy(ax)
    return canvas.figure_of(ax)


def _panels(
    names: Any, default: Sequence[str], groups: Any, ax: Axes | None, data: Series
) -> tuple[list[str], list[Axes]]:
    """What to draw, and where. A few names lie one above the other, and many fill a grid."""
    dated = data.dates is not None
    if groups is not None:
        plain = canvas.as_names(names, panels.plain_names(default, groups))
        names = panels.of_groups(plain, groups)
        return names, panels.grid(ax, len(names), dated, len(groups))
    if len(names := canvas.as_names(names, default)) > canvas.MAX_PANELS:
        return names, panels.grid(ax, len(names), dated)
    axes = canvas.stacked(ax, names)
    canvas.time_axis(axes[-1], dated)
    return names, axes


def _bands(ax: Axes, part: Prediction, name: str, colour: str, paths: int) -> Any:
    clock, median = _clock(part), part.band(name, 0)[0]
    for level in (0.9, 0.5):
        low, high = part.band(name, level)
        if len(clock) == 1:
            band = ax.vlines(clock, low, high, color=colour, alpha=0.25, lw=8)
        else:
            band = ax.fill_between(clock, low, high, color=colour, alpha=0.2, lw=0)
    if paths:
        ax.plot(clock, part[name][:paths].T, color=colour, lw=0.5, alpha=0.4)
    (line,) = ax.plot(clock, median, color=colour, lw=1.8, marker="_" if len(clock) == 1 else "")
    return band, line  # pyright: ignore[reportPossiblyUnboundVariable]


def _clock(rows: Series | Prediction) -> np.ndarray:
    return np.asarray(rows.times) if rows.dates is None else rows.dates


def _dot(data: Series) -> float:
    return 4.0 if len(data) <= 60 else 2.0


def _label(ax: Axes, name: str) -> None:
    # A short name such as S is easier to read upright.
    rotation, side = (0, "right") if len(name) < 3 else (90, "center")
    ax.set_ylabel(canvas.shown(name, 30), rotation=rotation, labelpad=12, ha=side, **PLAIN)
    canvas.plain_ticks(ax.yaxis)
    canvas.tidy(ax)
