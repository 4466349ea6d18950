"""What the figures of data and of draws share: colours, plain text, axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tensir_jax.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

BLUE, ORANGE, INK, GREY = "#1f6cb0", "#d95f02", "#222222", "#777777"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps Matplotlib from reading a user's text as mathematics."""


def shown(text: object, most: int = 60) -> str:
    """A user's text on one short line."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return line if len(line) <= most else f"{line[: most - 1]}…"


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def figure_of(ax: "Axes") -> "Figure":
    figure: Any = ax.figure.figure
    return figure


def stacked(ax: "Axes | None", names: Sequence[str]) -> list["Axes"]:
    """One panel for each name, over a shared time axis."""
    if not 0 < len(names) <= 12:
        raise ModelError(
            f"A figure shows 1 to 12 names, not {len(names)}. Choose them with names=."
        )
    if ax is not None:
        if len(names) > 1:
            raise ModelError(f"One ax shows one name. Choose it, as in names={list(names[:1])}.")
        return [ax]
    figure = new_figure(7.5, 1.2 + 2.3 * len(names))
    return list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])


def as_names(names: str | Sequence[str] | None, default: Any) -> list[str]:
    return [names] if isinstance(names, str) else list(default if names is None else names)


def tidy(ax: "Axes") -> None:
    ax.spines[["top", "right"]].set_visible(False)


def legend(owner: Any, entries: dict[str, Any], **options: Any) -> None:
    found = owner.legend(list(entries.values()), [" "] * len(entries), frameon=False, **options)
    for text, label in zip(found.get_texts(), entries, strict=True):
        text.set(text=shown(label), **PLAIN)


def time_axis(ax: "Axes", dated: bool) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if dated:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=9))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("time")


def plain_ticks(axis: "Axis") -> None:
    """Whole labels such as 8,932,000, with no offset or exponent to miss."""
    axis.set_major_formatter(lambda value, _: f"{round(value, 12) + 0.0:,.10g}")


def log_ticks(axis: "Axis", low: float, high: float, most: int = 6) -> None:
    """Round, readable ticks on a logarithmic axis, however narrow its range."""
    from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

    decades = np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    if high / low < 5:
        locators = [MaxNLocator(bins, steps=[1, 2, 5, 10]) for bins in (most + 1, most - 1)]
        options = [np.asarray(locator.tick_values(low, high)) for locator in locators]
    else:
        options = [np.outer(10**decades, steps).ravel() for steps in ([1, 2, 5], [1, 3], [1])]
    options = [ticks[(low <= ticks) & (ticks <= high)] for ticks in options]
    ticks = next((ticks for ticks in options if len(ticks) <= most), options[-1])
    axis.set_major_locator(FixedLocator(ticks[:: len(ticks) // (most + 1) + 1].tolist()))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: f"{value:.6g}")
