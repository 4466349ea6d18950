"""What to try when the usual model does not suit the cases."""

import numpy as np

from tensir_jax.cli.reported.weekday import COVARIATE
from tensir_jax.series.series import Series

VARY = (
    "A constant rate fits these cases badly, so its intervals and any forecast are not to be "
    "trusted. Let it change over time, with --vary beta."
)
LUMPS = (
    "The reports come in lumps, with no cases on the days between them. Those are not the days of "
    "infection, so the fit may mislead. Count them by week, with --count-by week."
)
_ENOUGH_CASES = 10.0
"""From this mean on, the logarithm of a count has about the variance 1 / k + 1 / mean."""
_LEAST_RATIO = 2.0
"""Of the variance around the model to that from row to row."""
_BEYOND_CHANCE = 6.0
"""Three standard errors of the log of a variance from n second differences, times the root of n."""


def drifts(data: Series, size: float) -> bool:
    """Whether the cases scatter far more around the model than they do from row to row.

    A free negative binomial takes up any misfit in its `size`. Second differences of the logarithms
    see no slow misfit, so they give the reports' own scatter (Gasser et al. 1986).
    """
    cases = np.asarray(data["cases"]) / data.columns.get(COVARIATE, 1)
    if len(cases) < 3:
        return False
    triples = np.lib.stride_tricks.sliding_window_view(cases, 3)
    triples = triples[triples.mean(axis=1) >= _ENOUGH_CASES]
    if not len(triples):
        return False
    local = np.mean((np.log(triples + 0.5) @ [1, -2, 1]) ** 2) / 6
    modelled = 1 / size + np.mean(1 / triples.mean(axis=1))
    needed = max(_LEAST_RATIO, np.exp(_BEYOND_CHANCE / np.sqrt(len(triples))))
    return bool(modelled > needed * max(local, np.mean(1 / triples.mean(axis=1))))
