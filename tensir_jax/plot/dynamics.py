"""Figures of what a model does: its paths, and its law over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from tensir_jax.dynamics.gillespie import simulate
from tensir_jax.dynamics.law import Law
from tensir_jax.dynamics.ode.api import ode
from tensir_jax.dynamics.transient import transient
from tensir_jax.errors import DataError, ModelError
from tensir_jax.likelihoods.noisy_counts.saddle_filter.laws import NodeLaw
from tensir_jax.networks.builtin import predator_prey, sir
from tensir_jax.plot import canvas, panels
from tensir_jax.plot.canvas import BLUE, INK, PLAIN, shown
from tensir_jax.series.series import Series
from tensir_jax.util.checks import require_known

_COLOURS = (BLUE, canvas.ORANGE, "#1b9e77", "#7570b3", "#e7298a", "#a6761d")
_RED = "#c11136"


def paths(
    paths: Series,
    ode: Series | None = None,
    *,
    names: str | Sequence[str] | None = None,
    groups: Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw simulated paths, and the deterministic solution in black.

    Args:
        paths: The result of `tj.simulate`.
        ode: The result of `tj.ode`.
        names: The columns to draw against time. By default all are drawn.
        groups: To draw the names in a panel for each of these groups, such as `model.groups`.
        x: With `y`, the two columns to draw as curves in space, with time as the third axis.
        y: See `x`.
        ax: Where to draw. With `x` and `y`, flat axes show the phase plane.
    """
    if not isinstance(paths, Series) or not isinstance(ode, Series | None):
        raise DataError("paths and ode must be series, as tj.simulate and tj.ode give them.")
    if (x is None) != (y is None):
        raise ModelError("Give both x= and y=, or neither.")
    if groups is not None:
        if x is not None:
            raise ModelError("groups= draws against time. Leave out x= and y=.")
        return _by_group(paths, ode, names, groups, ax)
    entries = {}
    if x is not None and y is not None:
        ax = _space(ax, x, y)
        for curve in _curves(paths, x, y):
            entries["stochastic paths"] = _line(ax, curve, color=BLUE, lw=0.8, alpha=0.6)
        for curve in [] if ode is None else _curves(ode, x, y):
            entries["ODE"] = _line(ax, curve, color=INK, lw=2.2, zorder=4)
    else:
        names = canvas.as_names(names, paths.names)
        ax = _against_time(ax, names)
        entries = _over_time(ax, paths, ode, {name: name for name in names})
    return _finished(ax, entries)


def _over_time(
    ax: Axes, paths: Series, ode: Series | None, labels: Mapping[str, str]
) -> dict[str, Any]:
    """Draw the columns that `labels` has, and give the legend's entries."""
    entries = {}
    for (name, label), colour in zip(labels.items(), _colours(len(labels)), strict=True):
        curves = _curves(paths, name)
        alpha = float(np.clip(2 / len(curves) ** 0.5, 0.05, 1))
        ax.plot(*curves.transpose(1, 2, 0), color=colour, lw=0.8, alpha=alpha)
        entries[label] = ax.plot([], [], color=colour)[0]
        for curve in _curves(ode, name) if ode is not None and name in ode else []:
            entries.pop("ODE", None)  # So that it comes last in the legend.
            entries["ODE"] = ax.plot(*curve, color=INK, lw=1.8, zorder=4)[0]
    return entries


def _by_group(paths: Series, ode: Series | None, names: Any, groups: Any, ax: Any) -> Figure:
    names, entries = canvas.as_names(names, panels.plain_names(paths.names, groups)), {}
    axes = panels.grid(ax, len(groups), dated=False)
    for panel, group in zip(axes, groups, strict=True):
        labels = dict(zip(panels.of_groups(names, [group]), names, strict=True))
        clock = panel.get_xlabel()
        entries = _over_time(_against_time(panel, names), paths, ode, labels)
        panel.set_xlabel(clock)
        panel.set_title(shown(group), fontsize=10, **PLAIN)
    canvas.legend(axes[0].figure, entries, loc="outside upper center", ncols=8)
    return canvas.figure_of(axes[0])


def regions(
    law: Law,
    x: str,
    y: str,
    *,
    levels: Sequence[float] = (0.3, 0.6, 0.9),
    ax: Axes | None = None,
) -> Figure:
    """Draw the smallest regions that hold shares of the probability, in one slice for each time.

    Args:
        law: The result of `tj.transient`.
        x: A species.
        y: Another species.
        levels: The shares.
        ax: Where to draw. Flat axes show all slices in one plane, each marked with its time.
    """
    times = _times(law)
    require_known([x, y], law._space.model.species, "species")
    if np.ndim(levels) != 1 or not len(levels) or not all(0 < level < 1 for level in levels):
        raise ModelError("levels must be shares between 0 and 1, such as (0.3, 0.6, 0.9).")
    levels = sorted(levels, reverse=True)
    shades = colormaps["Blues"](np.linspace(0.95, 0.35, len(levels))[::-1])
    if ax is None and len(times) == 1:
        ax = canvas.new_figure(6.5, 5).subplots()
    axes: Any = _space(ax, x, y)
    corners = []
    for index in np.argsort(times):
        first, p = _pair(law, int(index), x, y)
        for level, shade in zip(levels, shades, strict=True):
            cells = _rectangles(smallest_region(p, level)) + first - 0.5
            corners.append(cells.reshape(-1, 2))
            # The outline keeps a region that is one count wide in sight.
            style: dict[str, Any] = {"facecolors": shade, "edgecolors": shade, "linewidths": 0.9}
            if axes.name == "3d":
                cells = np.insert(cells, 0, times[index], axis=2)
                axes.add_collection3d(Poly3DCollection(cells, zorder=2, **style))
            else:
                axes.add_collection(PolyCollection(list(cells), **style))
        if axes.name != "3d":
            widest = corners[-len(levels)]
            top = widest[np.argmax(widest[:, 1])]
            label = {"xytext": (0, 3), "textcoords": "offset points", "ha": "center"}
            axes.annotate(f"t = {times[index]:g}", top, color=INK, **label)
    low, high = np.concatenate(corners).min(axis=0), np.concatenate(corners).max(axis=0)
    if axes.name == "3d":
        axes.auto_scale_xyz([times.min(), times.max()], *zip(low, high, strict=True), False)
    else:
        axes.margins(0.08)
        axes.autoscale_view()
    shown_levels = zip(levels[::-1], shades[::-1], strict=True)
    return _finished(axes, {f"{100 * a:g}%": Patch(color=shade) for a, shade in shown_levels})


def moments(
    law: Law, *, names: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Figure:
    """Draw each mean against time, in a band of one standard deviation to either side.

    Args:
        law: The result of `tj.transient`.
        names: Species or derived outputs. By default all are drawn.
        ax: Where to draw.
    """
    times = _times(law)
    order, names = np.argsort(times), canvas.as_names(names, law.names)
    ax, entries = _against_time(ax, names), {}
    for name, colour in zip(names, _colours(len(names)), strict=True):
        with jax.enable_x64(True):
            mean, sd = (np.asarray(values)[order] for values in (law.mean(name), law.sd(name)))
        if np.ptp(times) == 0:
            entries[name] = ax.errorbar(times, mean, sd, color=colour, marker="o", capsize=4)[0]
            continue
        entries[name] = ax.plot(times[order], mean, color=colour, lw=1.8)[0]
        alpha = min(0.2, 1 / len(names))
        ax.fill_between(times[order], mean - sd, mean + sd, color=colour, alpha=alpha, lw=0)
    ax.set_ylabel(f"{shown(names[0])}: mean ± sd" if len(names) == 1 else "mean ± sd", **PLAIN)
    return _finished(ax, entries)


def illustration(name: str) -> Figure:
    """Draw a figure of Rupp et al.: ten paths with the ODE, beside the law over time.

    It enters 64-bit mode itself.

    Args:
        name: "sir" for a population of 500, or "predator-prey" for up to 1,200 of each.
    """
    require_known([name], ("sir", "predator-prey"), "illustration")
    if name == "sir":
        model, params, start = sir(500), {"alpha": 1.0, "beta": 2.5}, {"S": 497, "I": 3}
        labels, title = ("susceptible S", "infected I"), "SIR model: N = 500, α = 1, β = 2.5"
    else:
        model, start = predator_prey(1200, 1200), {"X": 100, "Y": 40}
        params, labels = {"alpha": 1.0, "beta": 0.004, "delta": 0.8}, ("prey X", "predators Y")
        title = "Predator and prey: α = 1, β = 0.004, δ = 0.8, capacity 1,200"
    (x, y), fine = model.species, np.linspace(0, 10, 501)
    with jax.enable_x64(True):
        drawn = simulate(model, params, jax.random.key(0), start=start, times=fine, paths=10)
        solution = ode(model, params, start=start, times=fine)
        # A loss of this size cannot be seen in a region that holds 90%.
        law = transient(model, params, start=start, times=np.arange(11.0), tol=1e-3)
    figure = canvas.new_figure(13, 5.2)
    figure.set_layout_engine("constrained", w_pad=0.3)  # It overlooks the third axis' label.
    left, right = figure.subplots(1, 2, subplot_kw={"projection": "3d"})
    paths(drawn, solution, x=x, y=y, ax=left)
    regions(law, x, y, ax=right)
    curves, (mean,) = _curves(drawn, x, y), _curves(solution, x, y)
    if name == "sir":
        farthest = max(curves, key=lambda curve: np.sum((curve - mean) ** 2))
        _line(left, farthest, color=_RED, lw=1.6, zorder=3)
    _line(right, mean, color=INK, lw=0.8, zorder=3)
    tops, clock = 1.05 * curves.max(axis=(0, 2)), "time (weeks)" if name == "sir" else "time"
    for ax, heading in (left, "Ten paths, and the ODE"), (right, "The law: smallest regions"):
        ax.set(title=heading, xlim=(0, 10), ylim=(0, tops[1]), zlim=(0, tops[2]))
        ax.set(xlabel=clock, ylabel=labels[0], zlabel=labels[1])
        ax.yaxis.set_inverted(True)  # The slices around the peak then hide each other least.
    figure.suptitle(title)
    return figure


def smallest_region(p: np.ndarray, level: float) -> np.ndarray:
    """The fewest cells that hold the share `level` of `p`."""
    order = np.argsort(-p, axis=None, kind="stable")
    held = np.cumsum(p.ravel()[order])
    inside = np.zeros(p.size, bool)
    inside[order[: np.searchsorted(held, level * held[-1]) + 1]] = True
    return inside.reshape(p.shape)


def _rectangles(inside: np.ndarray) -> np.ndarray:
    """The runs of cells in each row. Axes: run, corner, coordinate."""
    edges = np.diff(inside.astype(int), axis=1, prepend=0, append=0)
    (row, begin), (_, end) = np.nonzero(edges > 0), np.nonzero(edges < 0)
    return np.array([[row, begin], [row + 1, begin], [row + 1, end], [row, end]]).transpose(2, 0, 1)


def _pair(law: Law, index: int, x: str, y: str) -> tuple[np.ndarray, np.ndarray]:
    """The lowest counts of two species, with axes to broadcast, and their joint law from there."""
    if isinstance(law, NodeLaw):
        raise ModelError(
            "The saddle-point filter's law is held on a few nodes, and has no picture of its "
            "states. Plot its means and standard deviations instead."
        )
    with jax.enable_x64(True):
        values, p = jax.device_get(law.joint(index))
    if not (held := p > 0).any():
        raise ModelError(f"The law has no probability at its time number {index}. See law.status.")
    counts = np.array([values[x][held], values[y][held]], int)
    first = counts.min(axis=1)
    joint = np.zeros(np.ptp(counts, axis=1) + 1)
    np.add.at(joint, tuple(counts - first[:, None]), p[held])
    return first, joint


def _times(law: Any) -> np.ndarray:
    if not isinstance(law, Law) or law.times.ndim != 1:
        raise ModelError("law must be one result of tj.transient, and not a batch.")
    return np.asarray(law.times)


def _curves(series: Series, *names: str) -> np.ndarray:
    """Axes: path, time and then each name, row."""
    columns = np.broadcast_arrays(series.times, *(series[name] for name in names))
    return np.stack(columns, axis=-2).reshape(-1, len(columns), len(series))


def _line(ax: Any, curve: np.ndarray, **style: Any) -> Any:
    return ax.plot(*(curve if ax.name == "3d" else curve[1:]), **style)[0]


def _colours(count: int) -> Sequence[Any]:
    if count <= len(_COLOURS):
        return _COLOURS[:count]
    return list(map(tuple, colormaps["turbo"](np.linspace(0.05, 0.95, count))))


def _against_time(ax: Axes | None, names: Sequence[str]) -> Axes:
    if not names:
        raise ModelError("names is empty. Give at least one name.")
    axes = canvas.new_figure(7.5, 4.2).subplots() if ax is None else ax
    axes.set_xlabel("time")
    axes.set_ylabel(shown(names[0]) if len(names) == 1 else "count", **PLAIN)
    canvas.plain_ticks(axes.yaxis)
    canvas.tidy(axes)
    return axes


def _space(ax: Any, x: str, y: str) -> Axes:
    """Axes for two species, with time as the first axis if there are three."""
    ax = canvas.new_figure(7.5, 5.2).add_subplot(projection="3d") if ax is None else ax
    if ax.name == "3d":
        ax.computed_zorder = False  # Later times are nearer, and are drawn later.
        ax.view_init(elev=20, azim=-62)
        ax.set_box_aspect((2.1, 1.15, 1), zoom=1.05)
        ax.set_xlabel("time", labelpad=14)
        for axis in ax.xaxis, ax.yaxis, ax.zaxis:
            axis.set_pane_color((0.98, 0.98, 0.98, 1))
    else:
        canvas.tidy(ax)
        ax.yaxis.label.set_rotation(90 if len(y) > 2 else 0)
    axes = (ax.yaxis, ax.zaxis) if ax.name == "3d" else (ax.xaxis, ax.yaxis)
    for axis, name in zip(axes, (x, y), strict=True):
        axis.set_label_text(shown(name), **PLAIN)
        axis.get_major_locator().set_params(nbins=5, integer=True)
        canvas.plain_ticks(axis)
    return ax


def _finished(ax: Axes, entries: dict[str, Any]) -> Figure:
    if ax.name == "3d":
        canvas.legend(ax, entries, loc="upper left")
    elif len(entries) > 1:
        columns = 1 + (len(entries) - 1) // 14
        canvas.legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1), ncols=columns)
    return canvas.figure_of(ax)
