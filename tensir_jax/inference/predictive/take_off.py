"""Predictions given that an outbreak took off.

From a few first cases most paths may die out, and their median of zero says nothing of the outbreak
that was seen. Paths are therefore drawn in rounds, and those that took off are kept.
"""

import dataclasses
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tensir_jax.errors import ModelError, SolverError, TensirWarning
from tensir_jax.inference.predictive.prediction import Prediction
from tensir_jax.series.series import Series

_SHARE_OF_DATA = 0.1
"""Minor outbreaks stay far below this share of a major one, and major ones far above it."""
_RISE = 2.0
"""A column shows an outbreak if it comes to more than so many times its first value."""
_MOST_ROUNDS = 20
"""Enough for all paths if one in twenty takes off."""
_PATHS = ("columns", "species", "noise", "derived")


def taken_off(draw: Callable[[], Prediction], data: Series, rule: Any) -> Prediction:
    """As many paths as `draw` gives, all of which took off. `rule` is `predict`'s `took_off`."""
    took_off, rounds, kept, wanted = _test(data, rule), [], 0, 0
    for _ in range(_MOST_ROUNDS):
        chosen = took_off(drawn := draw())
        tables = {key: {n: x[chosen] for n, x in getattr(drawn, key).items()} for key in _PATHS}
        rounds.append(dataclasses.replace(drawn, **tables))
        kept, wanted = kept + int(chosen.sum()), len(chosen)
        if kept >= wanted:
            break
    else:
        few = f"Only {kept} of {wanted * _MOST_ROUNDS:,} simulated outbreaks took off"
        if not kept:
            raise SolverError(f"{few}. Check the parameters, or give took_off a lower total.")
        warnings.warn(f"{few}, so the result has only those paths.", TensirWarning, stacklevel=3)

    def joined(key: str) -> dict[str, np.ndarray]:
        each = [getattr(part, key) for part in rounds]
        return {name: np.concatenate([own[name] for own in each])[:wanted] for name in each[0]}

    return dataclasses.replace(
        rounds[0],
        leaped=any(part.leaped for part in rounds),
        took_off=kept / (wanted * len(rounds)),
        **{key: joined(key) for key in _PATHS},
    )


def _test(data: Series, rule: Any) -> Callable[[Prediction], Any]:
    """The function that says of each path whether it took off."""
    example = 'Give the least total of a column or species, as in took_off={"cases": 100}.'
    if rule is True:
        seen = {name: ~np.isnan(x) for name, x in data.columns.items()}
        known = {name: np.asarray(data[name])[rows] for name, rows in seen.items() if rows.any()}
        if not (rising := [name for name, x in known.items() if x.max() > _RISE * x[0]]):
            raise ModelError("No column of the data rises as in an outbreak. " + example)
        least = _SHARE_OF_DATA * sum(known[name].sum() for name in rising)
        return lambda paths: sum(_total(paths[n][:, seen[n]]) for n in rising) >= np.float64(least)
    totals = rule.values() if isinstance(rule, Mapping) else ()
    if not totals or not all(isinstance(x, numbers.Real) and np.isfinite(float(x)) for x in totals):
        raise ModelError(f"took_off must be True or a dict, not {rule!r:.60}. " + example)
    return lambda paths: np.all([_total(paths[name]) >= x for name, x in rule.items()], axis=0)


def _total(paths: np.ndarray) -> np.ndarray:
    """Over the rows. A path that crossed a limit did not die out, and is kept for the warning."""
    return np.nan_to_num(paths.sum(axis=1), nan=np.inf)
