"""One series of a likelihood, made ready for posterior predictive simulation.

Each path has its own draw of the parameters. `paths.py` simulates them.
"""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from tensir_jax.errors import ModelError, TensirWarning
from tensir_jax.inference.mcmc.options import key_parts
from tensir_jax.inference.optimize.fit import Fit
from tensir_jax.inference.predictive.paths import BATCH, Paths
from tensir_jax.inference.predictive.prediction import Prediction
from tensir_jax.inference.storage import Draws, stored_name
from tensir_jax.inference.surrogate.plateau import slowed_draws
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.network_likelihood import TransitionLikelihood
from tensir_jax.likelihoods.noisy_counts.likelihood import HiddenLikelihood
from tensir_jax.networks.network import kinetics
from tensir_jax.series.series import Series, row_label, time_of
from tensir_jax.series.time_axis import as_dates
from tensir_jax.util.checks import listed, require_known
from tensir_jax.util.limits import require_count, require_memory, require_positive


class Simulator:
    """One series of a likelihood, and the checked options."""

    def __init__(
        self, loglik: Any, key: Any, series: int, paths: int, max_events: Any, max_memory: float
    ) -> None:
        if not isinstance(loglik, TransitionLikelihood | HiddenLikelihood):
            raise ModelError(
                "Predictions need the result of tj.likelihood for a reaction network's series, "
                f"not {loglik!r:.60}."
            )
        require_count(1, paths=paths)
        require_count(0, series=series)
        require_positive(max_memory=max_memory)
        self.loglik, self.paths, self.max_memory = loglik, paths, max_memory
        self.max_events = max_events
        if max_events is not None:
            require_positive(max_events=max_events)
            self.max_events = int(min(max_events, 2**62))
        self.rng = np.random.default_rng(key_parts(key)[0].tolist())
        self.rows, self.pieces = jax.device_get((loglik.rows, loglik.pieces))
        self.own = np.flatnonzero(self.rows.series == series)
        """The likelihood's intervals that belong to this series."""
        if not len(self.own):
            raise ModelError(f"There is no series {series}. They are numbered from 0.")
        times, model = self.rows.time[self.own], loglik.model
        if isinstance(loglik, HiddenLikelihood):
            self.observe = loglik.chain.observe
            names, seen = list(dict(self.observe)), np.asarray(loglik.intervals.seen)[self.own]
        else:
            self.observe, names, pairs = (), list(model.species), jax.device_get(loglik.pairs)
            seen = np.concatenate([pairs.start[self.own[:1]], pairs.end[self.own]])
            times = np.append(times[0] - self.rows.duration[self.own[0]], times)
        columns = dict(zip(names, seen.T, strict=True))
        self.data = Series(times, columns, dates=self.dates(times), population=model.population)

    def dates(self, times: np.ndarray) -> np.ndarray | None:
        """The dates of times in days, if the data have dates."""
        seconds, time = self.rows.date[self.own[-1]], self.rows.time[self.own[-1]]
        if np.isnan(seconds):
            return None
        moments = np.round(1e3 * (seconds + 86400 * (times - time)))
        return as_dates(moments.astype(np.int64).astype("datetime64[ms]"))

    def require_room(self, rows: int) -> None:
        """Refuse a prediction that would not fit into memory, with one copy of its arrays."""
        model = self.loglik.model
        tables = model.species, model.noise, model.derived, self.observe, self.pieces.names
        width = sum(map(len, tables))
        needed = 16.0 * (self.paths + BATCH) * rows * width
        require_memory(needed, self.max_memory, "The prediction", "Ask for fewer paths or times")

    def future(self, times: Any, horizon: Any) -> np.ndarray:
        """The times of a forecast, from either of its two options."""
        if (times is None) == (horizon is None):
            raise ModelError("Give either times= or horizon=.")
        last = self.data.times[-1]
        if times is None:
            require_count(1, horizon=horizon)
            self.require_room(horizon)
            gaps = self.rows.duration[self.own]
            spacing = np.sort(gaps[gaps > 0])[(gaps > 0).sum() // 2] if gaps.any() else 1.0
            return last + spacing * np.arange(1, horizon + 1)
        points = np.atleast_1d(np.asarray(times, object if isinstance(times, list) else None))
        self.require_room(len(points))
        found = np.array([time_of(self.data, point) for point in points])
        if not (len(found) and np.isfinite(found).all() and (np.diff([last, *found]) > 0).all()):
            raise ModelError(
                f"times must be finite and increase, from after {row_label(self.data, -1)}."
            )
        return found

    def choose(self, draws: Any, count: int, *, repeat: bool = True) -> list[dict[str, Any]]:
        return chosen_draws(self.loglik, self.pieces.checked, draws, count, self.rng, repeat)

    def by_interval(self, params: Params) -> np.ndarray:
        """The parameters and covariates in this series. Axes: interval, `Pieces.names`."""
        return np.asarray(self.pieces.table(params, np))[self.own]

    def future_covariates(self, given: Any, rows: int) -> dict[str, np.ndarray]:
        """The values that the user gave for the rows of a forecast, checked."""
        time, given = self.loglik.model.time, {} if given is None else given
        known = {name: x for name, x in self.pieces.covariates.items() if name != time}
        if not isinstance(given, Mapping):
            raise ModelError('covariates must be a dict such as {"school_open": [1, 1, 0]}.')
        require_known(given, known, "covariate")
        found = {name: _future_values(name, values, rows) for name, values in given.items()}
        if held := [name for name in known if name not in given]:
            kept = [f"{name} = {known[name][self.own[-1]]:g}" for name in held]
            warnings.warn(
                f"The forecast keeps {listed(kept)}, as in the last row. For other values, give "
                f"tj.forecast covariates={{{held[0]!r}: values}}.",
                TensirWarning,
                stacklevel=3,
            )
        return found

    def run(
        self, starts: np.ndarray, thetas: np.ndarray, gaps: Any, times: Any, restarts: Any = None
    ) -> Prediction:
        """Simulate row by row, over the intervals `gaps`, which end at `times`.

        The axes of `starts` are (path, species and then noise variables), and those of `thetas`
        (path, row, parameter).
        With `restarts`, (row, species), all paths begin each interval from those counts.
        """
        model = self.loglik.model
        job = Paths(model, self.observe, self.pieces.names, starts, thetas, gaps, restarts)
        cells, leaped = job.draw(self.rng, self.max_events)
        arrays = iter(np.moveaxis(cells, 2, 0))
        species, noise, columns = (
            {name: next(arrays) for name in own}
            for own in (model.species, model.noise, dict(self.observe))
        )
        values = dict(zip(self.pieces.names, np.moveaxis(thetas, 2, 0), strict=True))
        with np.errstate(all="ignore"):
            scope = kinetics(model).with_derived(
                {**model.constants, **values, **species, **noise}, np
            )
        return Prediction(
            times=times,
            dates=self.dates(times),
            columns=columns or dict(species),
            species=species,
            data=self.data,
            leaped=leaped,
            noise=noise,
            # The zero gives each the axes of the paths, and is NaN where they are.
            derived={name: scope[name] + 0 * cells[:, :, 0] for name in model.derived},
        )


def warned_of_limits(prediction: Prediction) -> Prediction:
    """The prediction, with a warning if some of its paths are lost."""
    is_lost = np.isnan(next(iter(prediction.species.values()))).any(axis=1)
    if is_lost.any():
        warnings.warn(
            f"{is_lost.sum()} of {len(is_lost)} paths crossed the limit of a species, and are NaN "
            "from then on. Bands describe the rest. Raise the limit, or set it to None.",
            TensirWarning,
            stacklevel=3,
        )
    return prediction


def chosen_draws(
    loglik: Any, check: Any, draws: Any, count: int, rng: np.random.Generator, repeat: bool
) -> list[dict[str, Any]]:
    """`count` sets of parameters. None comes twice before all have come once."""
    if isinstance(draws, Draws):
        free, attrs = _arrays(loglik, draws.posterior), draws.attrs
        fixed = _arrays(loglik, draws.fixed)
    elif hasattr(draws, "posterior"):
        free, attrs = _arrays(loglik, draws.posterior), getattr(draws.posterior, "attrs", {})
        fixed = _arrays(loglik, getattr(draws, "constant_data", {}))
    elif isinstance(draws, Fit | Mapping):
        free, fixed, attrs = {}, dict(draws.params if isinstance(draws, Fit) else draws), {}
    else:
        wanted = "the result of tj.sample or tj.fit, or a dict"
        raise ModelError(f"Give {wanted}, not {draws!r:.60}.")
    free = {name: x.reshape(-1, *x.shape[2:]) for name, x in free.items()}
    checked = check({name: x[0] for name, x in free.items()} | fixed)
    free = slowed_draws(attrs.get("knees", "[]"), free)
    fixed = {name: np.asarray(checked[name]) for name in fixed}
    order = rng.permutation(len(next(iter(free.values()), [0])))
    order = np.resize(order, count) if repeat else order[:count]
    return [{name: x[index] for name, x in free.items()} | fixed for index in order]


def _arrays(loglik: Any, group: Any) -> dict[str, np.ndarray]:
    """The parameters that a group of draws holds, under their own or their stored names."""
    stored, names = getattr(group, "data_vars", group), loglik.parameters
    keys = {name: name if name in stored else stored_name(name, names) for name in names}
    return {name: np.asarray(group[key], float) for name, key in keys.items() if key in stored}


def _future_values(name: str, values: Any, rows: int) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        found = np.asarray(values, float)
        if found.shape in ((), (rows,)) and np.isfinite(found).all():
            return found
    raise ModelError(
        f"The covariate {name} needs one finite number, or one for each of the forecast's {rows} "
        f"rows, not {values!r:.60}."
    )
