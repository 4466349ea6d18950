"""What the figures of data and of draws share: colours, plain text, axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from tensir_jax.errors import ModelError

BLUE, ORANGE, INK, GREY = "#1f6cb0", "#d95f02", "#222222", "#777777"
SHADES = {0.95: "#c6dbef", 0.8: "#6baed6", 0.5: "#08519c"}
"""The colour of the smallest region that holds each share of the posterior."""
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps Matplotlib from reading a user's text as mathematics."""
MAX_PANELS = 12
"""More panels, one above the other, would not fit on a page."""


def shown(text: object, most: int = 60) -> str:
    """A user's text on one short line."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return line if len(line) <= most else f"{line[: most - 1]}…"


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also for axes in a subfigure."""
    figure: Any = ax.figure.figure
    return figure


def stacked(ax: Axes | None, names: Sequence[str]) -> list[Axes]:
    """One panel for each name, over a shared time axis."""
    if not 0 < (count := len(names)) <= MAX_PANELS:
        raise ModelError(
            f"A figure shows 1 to {MAX_PANELS} names, not {count}. Choose them with names=."
        )
    if ax is not None:
        if len(names) > 1:
            raise ModelError(f"One ax shows one name. Choose it, as in names={list(names[:1])}.")
        return [ax]
    figure = new_figure(7.5, 1.2 + 2.3 * len(names))
    return list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])


def as_names(names: str | Sequence[str] | None, default: Any) -> list[str]:
    return [names] if isinstance(names, str) else list(default if names is None else names)


def tidy(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def legend(owner: Any, entries: dict[str, Any], **options: Any) -> None:
    """A legend whose labels stay text, also if they hold $ or start with an underscore."""
    found = owner.legend(list(entries.values()), [" "] * len(entries), frameon=False, **options)
    for text, label in zip(found.get_texts(), entries, strict=True):
        text.set(text=shown(label), **PLAIN)


def time_axis(ax: Axes, dated: bool) -> None:
    if dated:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=9))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("time")


def plain_ticks(axis: Axis) -> None:
    """Whole labels such as 8,932,000, with no offset or exponent to miss."""
    axis.set_major_formatter(lambda value, _: f"{round(value, 12) + 0.0:,.10g}")


def log_ticks(axis: Axis, low: float, high: float, most: int = 6) -> None:
    """Round, readable ticks on a logarithmic axis, however narrow its range."""
    decades = np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    if high / low < 5:
        locators = [MaxNLocator(bins, steps=[1, 2, 5, 10]) for bins in (most + 1, most - 1)]
        options = [np.asarray(locator.tick_values(low, high)) for locator in locators]
    else:
        options = [np.outer(10**decades, steps).ravel() for steps in ([1, 2, 5], [1, 3], [1])]
    # The densest option with few enough ticks in range, or else the sparsest, thinned.
    options = [ticks[(low <= ticks) & (ticks <= high)] for ticks in options]
    ticks = next((ticks for ticks in options if len(ticks) <= most), options[-1])
    axis.set_major_locator(FixedLocator(ticks[:: len(ticks) // (most + 1) + 1].tolist()))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: f"{value:.6g}")


def set_scale(ax: Axes, side: str, log: bool, limits: tuple[float, float], ticks: int = 6) -> None:
    """Set the scale, the range and the ticks of the side "x" or "y"."""
    ax.set(**{f"{side}scale": "log" if log else "linear"})
    ax.set(**{f"{side}lim": limits})
    if log:
        log_ticks(getattr(ax, f"{side}axis"), *limits, ticks)
    else:
        ax.locator_params(axis=side, nbins=ticks - 1)  # pyright: ignore[reportArgumentType]


def shade_keys() -> dict[str, Any]:
    """The legend's entries for `SHADES`."""
    return {f"{share:.0%}": Patch(color=colour) for share, colour in reversed(SHADES.items())}
