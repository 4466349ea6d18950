"""The interactions of a mutual hazard network or a Glauber network, as a heat map."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tensir_jax.errors import ModelError
from tensir_jax.networks.binary import BinaryNetwork, Glauber
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.plot import canvas

_MOST_NUMBERED = 25
"""The most rows at which numbers in the cells are still legible."""
_MOST_NAMED = 100
"""The most rows at which a name on each is."""


def matrix(model: Network, params: Any, *, ax: Axes | None = None) -> Figure:
    """Draw the effect of each event or neuron (columns) on each other one (rows).

    Red promotes, blue inhibits, and an effect of exactly zero is blank. A grey column on the left
    has the biases, or the log base rates from the diagonal of `theta`. Observation rates are a row
    below the matrix.

    Args:
        model: The result of `models.mutual_hazard` or `models.glauber`.
        params: The parameters, or the result of `fit`.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The figure.
    """
    own, effects = _entries(model, getattr(params, "params", params))
    count, neurons = len(own), isinstance(model, Glauber)
    rows = len(effects)
    if ax is None:
        side = min(0.45 * count, 12)
        ax = Figure(figsize=(side + 4.2, side + 2.2), layout="compressed").add_subplot()
    largest = float(np.abs(effects.filled(0.0)).max()) or 1.0
    image = ax.imshow(effects, cmap="RdBu_r", vmin=-largest, vmax=largest, interpolation="nearest")
    image.set_cmap(image.get_cmap().with_extremes(bad="0.88"))
    # The column's greys stay light, so that black numbers can be read on all of them.
    shades = (own - own.min()) / (np.ptp(own) or 1.0)
    # It is one cell wide, around x = -1.3, which leaves a gap before the matrix begins at -0.5.
    box = (-1.8, -0.8, count - 0.5, -0.5)
    ax.imshow(shades[:, None], cmap="Greys", vmin=-0.2, vmax=2.0, extent=box)
    ax.set(xlim=(-1.8, count - 0.5), ylim=(rows - 0.5, -0.5), frame_on=False)
    if rows > count:
        ax.hlines(count - 0.5, -0.5, count - 0.5, color="black", linewidth=1)

    shown = range(0, count, -(-count // _MOST_NAMED))
    names = [canvas.shown(name, 30) for name in list(model.species)[:: shown.step]]
    text: dict[str, Any] = canvas.PLAIN | {"fontsize": 9 if count <= 50 else 6}
    first = "bias" if neurons else "log base rate"
    ax.set_xticks([-1.3, *shown], [first, *names], rotation=90, **text)
    ax.set_yticks([*shown, *range(count, rows)], names + ["observation"] * (rows - count), **text)
    ax.tick_params(length=0)
    ax.set_xlabel("from neuron" if neurons else "effect of")
    ax.set_ylabel("to neuron" if neurons else "on the rate of")
    if count <= _MOST_NUMBERED:
        cells = [(-1.3, row, value, False) for row, value in enumerate(own)]
        cells += [
            (column, row, value, abs(value) > 0.6 * largest)
            for (row, column), value in np.ndenumerate(effects.filled(0.0))
            if value
        ]
        for x, y, value, dark in cells:
            colour = "white" if dark else "black"
            number = f"{value:.2f}" if abs(value) < 10 else f"{value:.3g}"
            ax.text(x, y, number, ha="center", va="center", fontsize=7, color=colour)
    ax.figure.colorbar(image, ax=ax, label="coupling" if neurons else "log hazard ratio")
    return canvas.figure_of(ax)


def _entries(model: Network, params: Any) -> tuple[np.ndarray, np.ma.MaskedArray]:
    """Each species' own term, and the matrix without those. `omega` is a last row of it."""
    if not isinstance(model, BinaryNetwork):
        raise ModelError(
            "Only tj.models.mutual_hazard and tj.models.glauber have a matrix to draw, "
            f"and this is {model!r:.60}."
        )
    with jax.enable_x64(True):
        values = {name: np.asarray(value) for name, value in kinetics(model).values(params).items()}
    for name in model.parameters:
        if not np.isfinite(values[name]).all():
            raise ModelError(f"{name} has an entry that is NaN or infinite, which has no colour.")
    effects = values[model.matrix]
    if isinstance(model, Glauber):
        return values["bias"], np.ma.MaskedArray(effects)
    rows = np.vstack([effects, values["omega"]]) if "omega" in model.parameters else effects
    return np.diag(effects), np.ma.MaskedArray(rows, np.eye(*rows.shape, dtype=bool))
