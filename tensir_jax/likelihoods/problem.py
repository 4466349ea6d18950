"""What the user asks for, parsed and checked once. Every method plans from this."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np

from tensir_jax.dynamics.starts import Start, starts_of
from tensir_jax.errors import LimitError, ModelError
from tensir_jax.likelihoods.base import PlannedLikelihood
from tensir_jax.likelihoods.covariates import changes_unseen, covariate_names, require_used
from tensir_jax.likelihoods.exact_counts.feasibility import require_possible
from tensir_jax.likelihoods.intervals import Rows, as_series_list
from tensir_jax.likelihoods.methods import Data, Feature
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.piecewise import Pieces, plan_pieces
from tensir_jax.likelihoods.snapshots.tally import as_snapshots, observed_columns
from tensir_jax.likelihoods.transitions import (
    Transitions,
    state_table,
    transitions,
    with_reservoirs,
)
from tensir_jax.networks.binary import BinaryNetwork
from tensir_jax.networks.network import Network, Support, kinetics
from tensir_jax.networks.signals import has_switches
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.observations.base import Observation, emission
from tensir_jax.observations.families import Exact
from tensir_jax.observations.parts import by_column
from tensir_jax.util.checks import listed, require_known
from tensir_jax.util.messages import mention

_MOST_HIDDEN = 500
"""The work on a path grows as the cube of the species, and its memory as the square."""


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    model: Network
    kind: Data
    data: Any
    """A list of `Series` or of `Snapshots`, or for binary patterns the table as it was given."""
    options: PlanOptions
    observe: Mapping[str, Observation] = dataclasses.field(default_factory=dict)
    """The model of each observed column. Exact counts have `Exact`."""
    starts: Sequence[Start] = ()
    """One for each series or table, if the user gave any."""
    start_time: Any = None
    breaks: Any = None
    supports: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """The range of each name that is no count and no constant: the parameters and covariates."""
    ages: Any = None
    """Those of tumours, if they are known."""
    fallback: PlannedLikelihood | None = None
    """A slower likelihood of the same problem, for where an estimate misses its tolerance."""

    @functools.cached_property
    def features(self) -> frozenset[Feature]:
        model, is_exact = self.model, self.kind is Data.EXACT_COUNTS
        has = {
            Feature.TIME: model.time is not None,
            Feature.SWITCHES: has_switches(model),
            Feature.COVARIATES: bool(self.options.covariates),
            Feature.BREAKS: self.breaks is not None,
            Feature.MISSING: is_exact and _has_gaps(model, self.data, self.options.covariates),
            Feature.EXACT: any(isinstance(each, Exact) for each in self.observe.values()),
            Feature.UNKNOWN_START: any(start.drawn for start in self.starts),
            Feature.STATIONARY_START: any(start.is_stationary for start in self.starts),
            Feature.MESH: "mesh" in self.options.given,
            Feature.BURSTS: bool(kinetics(model).bursts),
            Feature.NOISE: bool(model.noise),
        }
        return frozenset(feature for feature, present in has.items() if present)

    @functools.cached_property
    def pairs(self) -> Transitions:
        """For exact counts without gaps: the states at both ends of each interval, checked."""
        pairs = transitions(self.model, self.data)
        require_possible(StateSpace(self.model), pairs, self.options.covariates)
        return pairs

    def pieces(self, rows: Rows) -> Pieces:
        """Which value of each parameter and covariate holds in each of these intervals."""
        # A plain list of breaks does not apply to a parameter that only the start has.
        changing = {*self.model.parameters, *_observation_supports(self.model, self.observe)}
        steady, covariates = set(self.supports) - changing, self.options.covariates
        pieces = plan_pieces(self.supports, self.breaks, self.data, rows, covariates, steady)
        # To the solvers the time is a covariate, whose value is the time of the row.
        clock = {} if self.model.time is None else {self.model.time: rows.time}
        return dataclasses.replace(pieces, covariates=pieces.covariates | clock)


def problem_of(
    model: Network,
    data: Any,
    options: PlanOptions,
    *,
    observe: Any,
    start: Any,
    start_time: Any,
    breaks: Any,
    covariates: Any,
    supports: Any,
    times: Any,
) -> Problem:
    """From the arguments of `likelihood`."""
    hidden = {"observe": observe, "start": start, "start_time": start_time}
    if isinstance(model, BinaryNetwork):
        named = hidden | {"breaks": breaks, "covariates": covariates, "supports": supports}
        given = [name for name, value in (named | {"times": times}).items() if value is not None]
        known = ["method", "rtol", "atol", "max_steps", "max_memory", "max_rank"]
        known += ["times"] if model.matrix == "theta" else []
        require_known([*given, *options.given], known, f"option for a {model.name},")
        return Problem(model, Data.BINARY_PATTERNS, data, options, ages=times)
    if times is not None:
        raise ModelError("times= is for mutual hazard networks. A tj.Series holds its own times.")
    if observe is not None:
        _require_observations(observe)
    if tables := as_snapshots(data):
        kind, data = Data.SNAPSHOTS, tables
        if start is None and model.start is None:
            raise ModelError(
                "Snapshots need the law that the cells start from. Give "
                + mention('start="stationary"')
                + ", a state or a distribution."
            )
        start, observe = {} if start is None else start, observed_columns(model, tables, observe)
    elif all(value is None for value in hidden.values()):
        kind, data = Data.EXACT_COUNTS, [with_reservoirs(model, x) for x in as_series_list(data)]
    else:
        kind, data = Data.NOISY_COUNTS, as_series_list(data)
        if len(model.species) > _MOST_HIDDEN:
            raise LimitError(
                f"The model has {len(model.species):,} species, and hidden counts can be followed "
                f"in at most {_MOST_HIDDEN}. Use fewer groups or stages."
            )
    if observe is not None:
        observe = by_column(model, observe, data[0].columns)
    options = options._replace(covariates=covariate_names(covariates, model, data, observe))
    if observe is None:
        observe = {name: Exact(name) for name in model.species if name in data[0]}
        _require_observations(observe)
    starts = [] if start is None else starts_of(model, start, len(data))
    supports = _supports(model, observe, starts, supports)
    require_used(options.covariates, supports)
    return Problem(model, kind, data, options, observe, starts, start_time, breaks, supports)


def _has_gaps(model: Network, data: Sequence[Any], covariates: Sequence[str]) -> bool:
    """Whether a row lacks some counts. One that lacks all is passed over if it changes nothing."""
    gaps = [np.isnan(state_table(model, series)) for series in data]
    is_partial = any(np.any(gap.any(axis=1) & ~gap.all(axis=1)) for gap in gaps)
    return is_partial or changes_unseen(model, covariates, data)


def _require_observations(observe: Any) -> None:
    models = observe.values() if isinstance(observe, Mapping) else ()
    if not models or not all(isinstance(each, Observation) for each in models):
        raise ModelError('observe must be a dict such as {"in_bed": tj.observe.Poisson("I")}.')


def _observation_supports(model: Network, observe: Mapping[str, Observation]) -> dict[str, str]:
    """The range of each parameter that only the observation models use."""
    reactions = {reaction.name for reaction in model.reactions}
    states, supports = {*model.species, *model.noise, *model.derived, *reactions}, {}
    for column, observation in observe.items():
        used, own = emission(observation).used_names(), emission(observation).supports()
        if clash := used & reactions & set(kinetics(model).names):
            raise ModelError(
                f"{listed(clash)} names a reaction and a parameter. Rename the reaction."
            )
        if not used & states:
            raise ModelError(
                f"The observation of {column} uses {listed(used)}, and so "
                f"none of the model's counts. Those are: {listed(sorted(filter(None, states)))}."
            )
        for name in used - states - set(kinetics(model).names):
            supports[name] = own.get(name, supports.get(name, "positive"))
    return supports


def _supports(
    model: Network, observe: Mapping[str, Observation], starts: Sequence[Start], given: Any
) -> dict[str, str]:
    """The range of every parameter: those of the rates, the observations and the start."""
    supports = _observation_supports(model, observe)
    for name, support in (starts[0].supports if starts else {}).items():
        if supports.get(name, "positive") == "positive":
            supports[name] = support
    of_rates = dict(zip(model.parameters, kinetics(model).supports, strict=True))
    if not isinstance(given := {} if given is None else given, Mapping):
        raise ModelError('supports must be a dict such as {"rho": "unit"}.')
    require_known(given, [*of_rates, *supports], "parameter")
    require_known(list(map(str, given.values())), get_args(Support), "support")
    if others := [name for name in given if of_rates.get(name, given[name]) != given[name]]:
        raise ModelError(
            f"The rates use {listed(others)}, so the range belongs to the model. Give supports= to "
            "tj.Network, or to dataclasses.replace(model, ...)."
        )
    return of_rates | supports | dict(given)
