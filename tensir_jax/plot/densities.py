"""Posterior draws: one density, a pair, a triangle of pairs, or a list of intervals."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tensir_jax.errors import ModelError
from tensir_jax.plot import canvas
from tensir_jax.plot.canvas import BLUE, GREY, ORANGE, PLAIN, SHADES, set_scale, shade_keys
from tensir_jax.util.checks import require_known

CROSS: dict[str, Any] = {"marker": "x", "color": ORANGE, "ms": 8, "mew": 2.2, "ls": "", "zorder": 6}
THRESHOLD: dict[str, Any] = {"color": GREY, "ls": (0, (5, 4)), "lw": 1.1, "zorder": 4}
RATES = "recovery rate α", "infection rate β"
_MOST_PAIRED = 6
"""The most numbers for which a triangle of pairs is still legible."""
_MOST_NAMED = 150
"""The most rows for which a label on each is."""
_FEWEST_SMOOTHED = 20
"""Fewer draws are shown as dots."""
_MOST_SMOOTHED = 20_000
"""More draws are thinned."""
_GRID = 120
"""The points on each axis of a density. A finer grid looks no different."""


class Marginal(NamedTuple):
    """One number's draws. Positive ones go on a logarithmic axis."""

    label: str
    values: np.ndarray
    cross: float | None

    @property
    def log(self) -> bool:
        return bool((self.values > 0).all())

    def forward(self, values: Any) -> np.ndarray:
        return np.log(values) if self.log else np.asarray(values)

    def back(self, values: Any) -> np.ndarray:
        return np.exp(values) if self.log else np.asarray(values)

    def limits(self, *, cross: bool = True, margin: float = 0.15) -> tuple[float, float]:
        """An axis' range: nearly all draws and perhaps the cross, with a margin."""
        ends = list(np.quantile(self.forward(self.values), [0.002, 0.998]))
        if cross and self.cross is not None and (self.cross > 0 or not self.log):
            ends.append(self.forward(self.cross))
        pad = margin * (np.ptp(ends) or 1.0)
        low, high = self.back([min(ends) - pad, max(ends) + pad])
        return low, high


def posterior(
    draws: Any,
    *,
    names: str | Sequence[str] | None = None,
    cross: Any = None,
    r0: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """Draw a posterior. Positive parameters get logarithmic axes.

    One number gives a histogram, and two give the regions that hold 50, 80 and 95%. Up to six give
    a triangle of those. More, or more than two on one `ax`, give a list of 50% and 95% intervals.

    Args:
        draws: The result of `sample`.
        names: The parameters, or entries such as "beta[0]". The default is all of them.
        cross: A point to mark: a dict of parameters, or the result of `fit` or `least_squares`.
        r0: Whether alpha and beta are an epidemic's rates. As a pair they then get the dashed
            line R₀ = 1.
        ax: The axes to draw on. The default is a new figure.
    """
    found = marginals(draws, names, cross)
    if ax is None and 2 < len(found) <= _MOST_PAIRED:
        return _triangle(found)
    if ax is None:
        height = 4.6 if len(found) <= 2 else 1.2 + 0.22 * min(len(found), _MOST_NAMED)
        ax = canvas.new_figure(5.8, height).add_subplot()
    if len(found) == 1:
        _histogram(ax, found[0])
    elif len(found) == 2:
        _pair(ax, *found, epidemic=r0 and [entry.label for entry in found] == ["alpha", "beta"])
    else:
        _intervals(ax, found)
    return canvas.figure_of(ax)


def marginals(draws: Any, names: str | Sequence[str] | None, cross: Any) -> list[Marginal]:
    """The draws of each named parameter, or of each entry of one that is an array."""
    if not hasattr(draws, "posterior"):
        raise ModelError(f"Expected the result of tj.sample, not {type(draws).__name__}.")
    point = {} if cross is None else getattr(cross, "params", cross)
    if not isinstance(point, Mapping):
        raise ModelError("cross must be a dict of parameters, or the result of a fit.")
    groups: dict[str, list[Marginal]] = {}
    parameters = list(getattr(draws.posterior, "data_vars", draws.posterior))
    for name in parameters:
        values = np.asarray(draws.posterior[name], float)
        if not np.isfinite(values).all():
            raise ModelError(f"Some draws of {name} are NaN or infinite, and cannot be drawn.")
        try:
            marks = np.broadcast_to(np.asarray(point.get(name, np.nan), float), values.shape[2:])
        except (TypeError, ValueError):
            raise ModelError(f"cross[{name!r}] must have the shape {values.shape[2:]}.") from None
        groups[name] = []
        for index, mark in np.ndenumerate(marks):
            label = f"{name}{list(index) if index else ''}"
            own = values[:, :, *index].ravel()  # The first axes are chain and draw.
            entry = Marginal(label, own, cross=mark if np.isfinite(mark) else None)
            groups[name].append(entry)
            groups.setdefault(label, [entry])
    wanted = canvas.as_names(names, parameters)
    require_known(wanted or ["(none)"], groups, "parameter")
    return [entry for name in wanted for entry in groups[name]]


def shade(ax: Axes, x: Marginal, y: Marginal) -> None:
    """Fill the smallest regions that hold each share, by a Gaussian kernel estimate."""
    points = np.stack([x.forward(x.values), y.forward(y.values)])
    centre, count = points.mean(axis=1, keepdims=True), points.shape[1]
    few = count < _FEWEST_SMOOTHED or np.ptp(points, axis=1).min() == 0
    if few or abs(np.corrcoef(points)[0, 1]) > 1 - 1e-9:
        ax.plot(x.values, y.values, ".", color=BLUE)
        return
    # In whitened coordinates the kernel is a product, so the estimate is one matrix product.
    root = np.linalg.cholesky(np.cov(points))
    white = np.linalg.solve(root, points - centre)[:, :: count // _MOST_SMOOTHED + 1]
    width = 1.5 * white.shape[1] ** (-1 / 6)  # wider than Scott's rule: draws are correlated
    white *= np.sqrt(1 - width**2)  # the kernel would otherwise add to the variance
    grids = [np.linspace(row.min() - 3 * width, row.max() + 3 * width, _GRID) for row in white]
    first, second = (
        np.exp(-(((grid[:, None] - row[None]) / width) ** 2) / 2)
        for grid, row in zip(grids, white, strict=True)
    )
    mesh = np.tensordot(root, np.meshgrid(*grids, indexing="ij"), 1) + centre[:, :, None]
    # The kernel must not spill past a bound at which the draws pile up, such as a share of 1.
    low, high = (end[:, None, None] for end in (points.min(axis=1), points.max(axis=1)))
    density = first @ second.T * np.all((mesh >= low) & (mesh <= high), axis=0)
    # The level above which the density holds each share.
    ranked = np.sort(density, axis=None)[::-1]
    levels = ranked[np.searchsorted(np.cumsum(ranked) / ranked.sum(), list(SHADES))]
    # Matplotlib needs levels that rise strictly.
    levels = np.append(levels, 2 * ranked[0]) * (1 + 1e-9 * np.arange(len(SHADES) + 1))
    ax.contourf(x.back(mesh[0]), y.back(mesh[1]), density, levels, colors=list(SHADES.values()))


def draw_cross(ax: Axes, x: Marginal, y: Marginal) -> Any:
    """Draw the cross and return it, if there is one."""
    return None if x.cross is None or y.cross is None else ax.plot(x.cross, y.cross, **CROSS)[0]


def _joint(ax: Axes, x: Marginal, y: Marginal, ticks: int) -> None:
    shade(ax, x, y)
    draw_cross(ax, x, y)
    set_scale(ax, "x", x.log, x.limits(), ticks)
    set_scale(ax, "y", y.log, y.limits(), ticks)
    canvas.tidy(ax)


def _pair(ax: Axes, x: Marginal, y: Marginal, *, epidemic: bool) -> None:
    _joint(ax, x, y, 6)
    keys = shade_keys()
    if epidemic and x.log and y.log:
        # Widen the view until the line shows: which side the posterior is on is the main result.
        (left, right), (bottom, top) = x.limits(), y.limits()
        meet = np.sqrt(np.median(x.values) * np.median(y.values))
        if bottom > right / 1.05 or left > top / 1.05:
            left, bottom = min(left, meet / 1.1), min(bottom, meet / 1.1)
            right, top = max(right, meet * 1.1), max(top, meet * 1.1)
            set_scale(ax, "x", True, (left, right))
            set_scale(ax, "y", True, (bottom, top))
        (keys["R₀ = 1"],) = ax.plot([left, right], [left, right], **THRESHOLD)
    labels = RATES if epidemic else (x.label, y.label)
    ax.set_xlabel(canvas.shown(labels[0]), **PLAIN)
    ax.set_ylabel(canvas.shown(labels[1]), **PLAIN)
    canvas.legend(ax, keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize=9)


def _histogram(ax: Axes, entry: Marginal, ticks: int = 6) -> None:
    low, high = entry.forward(entry.limits(cross=False))
    edges = entry.back(np.linspace(low, high, 45))
    ax.stairs(np.histogram(entry.values, edges)[0], edges, fill=True, color=SHADES[0.8])
    if entry.cross is not None:
        ax.axvline(entry.cross, color=ORANGE, lw=1.5)
    set_scale(ax, "x", entry.log, entry.limits(), ticks)
    ax.set_xlabel(canvas.shown(entry.label, 30), **PLAIN)
    ax.set_yticks([])
    ax.spines[["left", "top", "right"]].set_visible(False)


def _triangle(found: list[Marginal]) -> Figure:
    size = len(found)
    figure = canvas.new_figure(1 + 2.0 * size, 0.8 + 1.9 * size)
    grid = figure.add_gridspec(size, size)
    for row, y in enumerate(found):
        for column, x in enumerate(found[: row + 1]):
            ax = figure.add_subplot(grid[row, column])
            if row == column:
                _histogram(ax, x, 4)
            else:
                _joint(ax, x, y, 4)
            ax.tick_params(labelsize=8, labelbottom=row == size - 1, labelleft=column == 0)
            ax.set_xlabel(canvas.shown(x.label, 24) if row == size - 1 else "", **PLAIN)
            ax.set_ylabel(canvas.shown(y.label, 24) if column == 0 < row else "", **PLAIN)
    canvas.legend(figure, shade_keys(), loc="upper right")
    return figure


def _intervals(ax: Axes, found: list[Marginal]) -> None:
    quantiles = [np.quantile(entry.values, [0.025, 0.25, 0.5, 0.75, 0.975]) for entry in found]
    lowest, low, median, high, highest = np.transpose(quantiles)
    rows = np.arange(len(found))
    keys: dict[str, Any] = {
        "50%": ax.hlines(rows, low, high, color=SHADES[0.5], lw=3.5, zorder=3),
        "95%": ax.hlines(rows, lowest, highest, color=SHADES[0.8], lw=1.5),
    }
    ax.plot(median, rows, "o", color="white", mec=SHADES[0.5], ms=4, zorder=4)
    ax.plot([np.nan if e.cross is None else e.cross for e in found], rows, **CROSS)
    if all(entry.log for entry in found):
        ax.set_xscale("log")
        canvas.log_ticks(ax.xaxis, *ax.get_xlim())
    named = rows[:: (len(rows) - 1) // _MOST_NAMED + 1]
    ax.set_yticks(named, [canvas.shown(found[row].label, 30) for row in named], fontsize=9, **PLAIN)
    ax.set_ylim(len(rows) - 0.3, -0.7)
    canvas.tidy(ax)
    canvas.legend(ax, keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=9)
