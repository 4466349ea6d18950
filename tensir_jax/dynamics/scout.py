"""Parameters that show where a derivative goes, when a rate is so low that no mass does."""

from typing import Any

import numpy as np

from tensir_jax.networks.network import Network

_EVENTS = 1e-2
"""About how often a dormant reaction fires once it is woken."""


def woken(
    model: Network, start: np.ndarray, params: dict[str, Any], horizon: float
) -> dict[str, Any] | None:
    """`params`, moved a little where that wakes a dormant reaction. None if there is none.

    Boxes that also hold the law at these parameters hold the derivative of the law.
    """
    if horizon <= 0 or any(np.ndim(value) for value in params.values()):
        return None
    # The start may lack what a reaction needs, or sit on a root of its rate.
    needs = np.maximum(-model._changes.min(axis=0), 1)
    probes = np.stack([start, np.maximum(start, needs), start + needs, np.maximum(start - 1, 0)])
    counts = dict(zip(model.species, probes.T, strict=True))

    def rates(params: dict[str, Any]) -> np.ndarray:
        found = model._rates(counts, {**model.constants, **params}, np)
        return np.array([np.where(model._is_state(counts), rate, np.nan) for rate in found])

    moved = dict(params)
    with np.errstate(all="ignore"):
        base = rates(params)  # axes: reaction, probe
        for name, value in params.items():
            step = 1e-6 * max(abs(value), 1e-6)
            slopes = np.nan_to_num((rates({**params, name: value + step}) - base) / step, posinf=0)
            nudge = min(_EVENTS / horizon / np.abs(slopes).max(), max(abs(value), 1.0))
            dormant = (base >= 0) & (np.abs(slopes) * nudge > 10 * base)
            if not dormant.any():
                continue
            # A rate such as exp(theta) grows much faster than its slope says.
            for change in nudge * np.sign(slopes[dormant][0]) / 2.0 ** np.arange(30):
                added = (rates({**params, name: value + change}) - base)[base >= 0]
                if added.max() * horizon <= 10 * _EVENTS:
                    moved[name] = np.asarray(value + change)
                    break
        valid = (rates(moved)[base >= 0] >= 0).all()
    return moved if valid and any(moved[name] != params[name] for name in params) else None
