"""From the options of `fit` to a model, its data, and how they are observed."""

import os
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.cli import models
from tensir_jax.cli.argument_types import merged
from tensir_jax.cli.parser import DATASETS, READER_OPTIONS, given
from tensir_jax.cli.reported import assumptions, cases, extensions, tidying, weekday
from tensir_jax.cli.reported.assumptions import Assumptions
from tensir_jax.cli.reported.weekly import WEEKLY, weekly_breaks
from tensir_jax.errors import DataError, ModelError
from tensir_jax.networks.binary import glauber, mutual_hazard
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.observations.families import Poisson
from tensir_jax.series import datasets
from tensir_jax.series.reader.case_counts import REPAIRS
from tensir_jax.series.reader.options import listed, option
from tensir_jax.series.reader.read import read_mutations, read_series
from tensir_jax.series.series import Series
from tensir_jax.util.messages import flag, options_of

_OF_REPORTS = "vary", "weekday", "delay"
_OF_ONE_PERIOD = "start", "start_time", "breaks", "vary", "weekday"


class Inputs(NamedTuple):
    model: Network
    periods: list[Any]
    """A series for each period that is fitted on its own, or one table of mutations."""
    options: dict[str, Any]
    """For `likelihood`."""
    assumed: Assumptions = Assumptions()


def read_inputs(args: Namespace) -> Inputs:
    family = models.family(args.model)
    if family in models.BINARY:
        _refuse(args, family, "by", "observe", "start", "start_time", "breaks", "forecast")
        _refuse(args, family, "population", "covariates", *_OF_REPORTS, "stages")
    if args.by:
        _refuse(args, "--by, which starts each month afresh", *_OF_ONE_PERIOD)
    if family == "mutual-hazard":
        return _tumours(args)

    observe, start = models.chosen_observations(args.observe), models.chosen_start(args.start)
    # These models take their size from the data. The others say which columns to read.
    sized = family in (*models.EPIDEMICS, "glauber")
    model = None if sized else models.network(args.model, args.population)
    if family in models.EPIDEMICS and not observe and given(args, *_OF_REPORTS, "stages"):
        args = _for_cases_alone(args)
    data = _dataset(args) if _is_dataset(args) else _file(args, model, list(observe))
    if family == "glauber":
        model = glauber(data.names)
    model = model or models.network(args.model, args.population or data.population)
    start_time = args.start_time
    if models.family(args.data) == "boarding-school":
        observe = observe or {"in_bed": Poisson("I")}
        start_time = 0.0 if start_time is None else start_time
        if not start and model.start is None and model.population and "S" in model.species:
            start = dict.fromkeys(model.species, 0) | {"S": model.population - 1, "I": 1}
    options: dict[str, Any] = {
        "observe": observe or None,
        "start": {**(model.start or {}), **start} if start else None,
    }
    covariates, assumed, is_usual = covariate_names(args), Assumptions(), False
    plain, model = model, extensions.extended(model, args, is_epidemic=family in models.EPIDEMICS)
    if _is_dataset(args) and models.family(args.data) == "consett":
        _refuse(args, "consett, whose reports are weekly recoveries", "weekday", "delay")
        start_time = 0.0 if start_time is None else start_time
        if {"S", "I"} <= set(model.species) and model.start is None:
            options, assumed = assumptions.for_consett(plain, observe, start)
    elif is_usual := family in models.EPIDEMICS and _lacks_model(plain, data, observe, start):
        data, options, assumed = cases.prepared(args, plain, data, observe, start)
        options["start"] = extensions.spread_start(model, options["start"], args.delay)
        if start_time is None and not args.by and len(data) > 1 and data["cases"][0] >= 0:
            start_time = float(data.times[0] - np.median(np.diff(data.times)))
    elif family in models.EPIDEMICS and not observe and not set(plain.species) & set(data.names):
        raise DataError(
            f"No column ({listed(data.names)}) is named as the cases, or as a species. If one "
            f"holds the cases, say which, as in {option('columns', {'cases': data.names[0]})}. For "
            "other counts, give --observe and --start."
        )
    cases.require_observed(args, options["observe"])
    if args.weekday:
        data, assumed = cases.with_weekday(data, assumed, start_time)
        covariates.append(weekday.COVARIATE)
    if names := extensions.varied(args):
        chosen = merged(args.fix, "--fix"), models.chosen_priors(args.prior)
        assumed = extensions.for_wandering(assumed, model, names, data, options["start"], *chosen)
    periods = data.by_month() if args.by else [data]
    if args.by and is_usual:  # A month's first row belongs to the month before.
        periods = [_without_first(month) for month in periods]
    options |= {"start_time": start_time, "breaks": _breaks(args, plain, data, start_time)}
    options |= {"covariates": covariates} if covariates else {}
    if not periods:
        raise DataError("No month has two rows, and a fit needs at least two. Leave out --by.")
    return Inputs(model, periods, options, assumed)


def _for_cases_alone(args: Namespace) -> Namespace:
    """The options with --columns cases, since exact counts of S and I leave nothing hidden."""
    has_own_model = _is_dataset(args) and models.family(args.data) in ("consett", "boarding-school")
    if args.columns or args.count_by or args.covariates or has_own_model:
        return args
    return Namespace(**vars(args) | {"columns": ["cases"]})


def _lacks_model(model: Network, data: Series, observe: Any, start: Any) -> bool:
    """Whether the data are cases, and the options do not say in full how they came about."""
    if observe:
        return list(observe) == ["cases"] and not set(model.species) <= set(start)
    return "cases" in data and not any(name in data for name in model.species)


def _without_first(data: Series) -> Series:
    return cases.with_columns(data, data.columns | {"cases": np.append(np.nan, data["cases"][1:])})


def _new_cases(data: Series) -> Series:
    """The falls in S as a column of cases."""
    return cases.with_columns(data, {"cases": -np.diff(data["S"], prepend=np.nan)})


def _is_dataset(args: Namespace) -> bool:
    # Commands that name a file "consett" are older than the data set.
    is_file = models.family(args.data) == "consett" and os.path.isfile(args.data)
    return models.family(args.data) in DATASETS and not is_file


def _dataset(args: Namespace) -> Series:
    name = models.family(args.data)
    as_cases = name in ("austria", "eyam") and args.columns == ["cases"]
    refused = [each for each in READER_OPTIONS if each != "columns" or not as_cases]
    _refuse(args, f"the built-in data set {name}", *refused)
    if name == "austria" and args.population not in (None, datasets.AUSTRIA_POPULATION):
        _refuse(args, "austria, whose counts of S rest on its own population", "population")
    if name == "austria":
        example = f"tensir-jax fit FILE --population {datasets.AUSTRIA_POPULATION}"
        data = datasets.austria(datasets.download_austria(example))
    else:
        data = getattr(datasets, name.replace("-", "_"))()
    return (_new_cases(data) if as_cases else data).between(args.first, args.last)


def _file(args: Namespace, model: Network | None, observed: list[str]) -> Series:
    options, wanted = _reader_options(args), covariate_names(args)
    named = options.get("columns", {})
    named = named if isinstance(named, dict) else dict(zip(named, named, strict=True))
    if set(named) & set(wanted):
        rest = {name: column for name, column in named.items() if name not in wanted}
        options["columns"] = rest if isinstance(options["columns"], dict) else list(rest)
        options = {name: x for name, x in options.items() if name != "columns" or x}
    data = _weeks_or_counts(args, options, model, observed)
    if not wanted:
        return data
    # Covariates may be any numbers, and are never differenced, so they are read on their own.
    options = {name: x for name, x in options.items() if name not in ("counts", "repair")}
    options |= {"columns": {f"covariate {n}": named.get(n, n) for n in wanted}, "quiet": True}
    options["measurements"] = True
    found = read_series(args.data, first=args.first, last=args.last, **options)
    # The counts may have lost rows that were blank, and gained those that were absent.
    covariates = found.to_frame().reindex(data.to_frame().index)
    return cases.with_columns(
        data, data.columns | {n: covariates[f"covariate {n}"] for n in wanted}
    )


def covariate_names(args: Namespace) -> list[str]:
    return [name.strip() for word in args.covariates or () for name in word.split(",")]


def _weeks_or_counts(
    args: Namespace, options: dict[str, Any], model: Network | None, observed: list[str]
) -> Series:
    """--count-by week is for a line list, and also for a table with one row for each day."""
    if args.count_by == "week" and models.family(args.model) in models.EPIDEMICS:
        daily = {"columns": ["cases"]} | {n: x for n, x in options.items() if n != "count_by"}
        try:
            with warnings.catch_warnings(action="ignore"):
                days = _corrected_counts(args, daily | {"quiet": True}, model, observed)
        except DataError as error:
            if "cumulative count cannot fall" in str(error):
                raise
        else:
            # The reader needs dates and new cases. Its last week may not be whole, which a
            # wandering rate would take for a fall.
            if args.vary or days.dates is None or "differenced" in (days.reading or ""):
                return tidying.by_week(_corrected_counts(args, daily, model, observed))
    return _corrected_counts(args, options, model, observed)


def _corrected_counts(
    args: Namespace, options: dict[str, Any], model: Network | None, observed: list[str]
) -> Series:
    """With --vary, a correction is read as a count below zero, which is then left out."""
    try:
        return _counts(args, dict(options), model, observed)
    except DataError as error:
        is_of_cases = observed in ([], ["cases"]) and not args.start
        if not (cases.is_tidied(args) and is_of_cases and REPAIRS in str(error)):
            raise
    return _counts(args, options | {"measurements": True}, model, observed)


def _counts(
    args: Namespace, options: dict[str, Any], model: Network | None, observed: list[str]
) -> Series:
    optional, lacking = [], None
    if "columns" not in options and observed:
        options["columns"] = observed
    elif "columns" not in options and model and not model.population:
        options["columns"], optional = list(model.species), list(kinetics(model).reservoirs)
    options["population"] = model.population if model else args.population
    while True:
        try:
            data = read_series(args.data, first=args.first, last=args.last, **options)
            return _new_cases(data) if lacking else data
        except DataError as error:
            if "source" in options_of(error) and args.data.replace("-", "").isalpha():
                hint = f"The built-in data sets are {', '.join(DATASETS)}."
                raise DataError(f"{error} {hint}") from None
            # A species that never changes is read only if the file has it.
            absent = options_of(error).get("columns")
            if absent == "cases" and args.columns == ["cases"] and model is None:
                options["columns"], lacking = ["S"], error
                continue
            if lacking is not None and absent == "S":
                raise lacking from None
            if absent not in optional:
                raise
            optional.remove(absent)
            options["columns"].remove(absent)


def _reader_options(args: Namespace) -> dict[str, Any]:
    options = given(args, *READER_OPTIONS, "quiet")
    if args.where:
        options["where"] = merged(args.where, "--where")
    if args.repair:
        options["repair"] = ",".join(args.repair)
    if args.columns:
        # A column's own name may hold a comma, so NAME=COLUMN is split only before another one.
        split = (word.split(",") if word.count("=") != 1 else [word] for word in args.columns)
        words = [part for parts in split for part in parts]
        pairs = [(word.partition("=")[0], word.split("=", 1)[-1]) for word in words]
        columns = merged(pairs, "--columns")
        options["columns"] = columns if any("=" in word for word in words) else list(columns)
    return options


def _breaks(args: Namespace, model: Network, data: Series, start_time: Any) -> Any:
    breaks = merged(args.breaks, "--breaks")
    if None in breaks and len(breaks) > 1:
        raise ModelError("Give --breaks for all parameters at once, or by name, but not both.")
    if WEEKLY in breaks.values():
        if _is_dataset(args) and models.family(args.data) in ("eyam", "consett"):
            raise ModelError(f"--breaks weekly needs days, and {args.data} has none. List times.")
        if None in breaks and {"S", "I"} <= set(model.species) and "beta" in model.parameters:
            breaks = {"beta": WEEKLY}
        weeks = weekly_breaks(data, start_time)
        breaks = {name: weeks if points == WEEKLY else points for name, points in breaks.items()}
    return breaks.get(None, breaks or None)


def _tumours(args: Namespace) -> Inputs:
    """A table with a row for each sample, a column of 0 and 1 for each event, and perhaps ages."""
    what = "a table of mutations"
    _refuse(args, what, "first", "last", "region", "counts", "count_by", "repair", "measurements")
    _refuse(args, what, "day_first", "date_format", "weeks", "whole_days")
    if _is_dataset(args):
        raise DataError("mutual-hazard needs a file with a column of 0 and 1 for each event.")
    events, ages = read_mutations(args.data, **_reader_options(args))
    model = mutual_hazard(list(events), observation=args.observation)
    return Inputs(model, [events], {"times": ages})


def _refuse(args: Namespace, what: str, *names: str) -> None:
    """Refuse any of these options that was given, because it does not apply to `what`."""
    for name in given(args, *names):
        raise ModelError(f"{flag(name)} does not apply to {what}. Leave it out.")


def table_options(args: Namespace, what: str, *refused: str) -> dict[str, Any]:
    """The reader's options, for a kind of table that the `refused` options do not apply to."""
    _refuse(args, what, *refused)
    return _reader_options(args)
