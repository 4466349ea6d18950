"""From the options of `fit` to a model, its data, and how they are observed."""

from argparse import Namespace
from typing import Any, NamedTuple

from tensir_jax.cli import models
from tensir_jax.cli.argument_types import merged
from tensir_jax.cli.parser import DATASETS, READER_OPTIONS, given
from tensir_jax.errors import DataError, ModelError
from tensir_jax.likelihoods.noisy_counts.observations import Poisson
from tensir_jax.networks.binary import glauber, mutual_hazard
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.series import datasets
from tensir_jax.series.reader.read import read_mutations, read_series
from tensir_jax.series.series import Series
from tensir_jax.util.messages import flag, options_of


class Inputs(NamedTuple):
    model: Network
    periods: list[Any]
    """A series for each period that is fitted on its own, or one table of mutations."""
    options: dict[str, Any]
    """For `likelihood`."""


def read_inputs(args: Namespace) -> Inputs:
    family = models.family(args.model)
    if family in models.BINARY:
        _refuse(args, family, "by", "observe", "start", "start_time", "breaks", "forecast")
        _refuse(args, family, "population")
    if args.by:
        _refuse(args, "--by, which starts each month afresh", "start", "start_time", "breaks")
    if family == "mutual-hazard":
        return _tumours(args)

    observe, start = models.chosen_observations(args.observe), merged(args.start, "--start")
    # These models take their size from the data. The others say which columns to read.
    sized = family in (*models.EPIDEMICS, "glauber")
    model = None if sized else models.network(args.model, args.population)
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
    options = {
        "observe": observe or None,
        "start": {**(model.start or {}), **start} if start else None,
        "start_time": start_time,
        "breaks": _breaks(args),
    }
    periods = data.by_month() if args.by else [data]
    if not periods:
        raise DataError("No month has two rows, and a fit needs at least two. Leave out --by.")
    return Inputs(model, periods, options)


def _is_dataset(args: Namespace) -> bool:
    return models.family(args.data) in DATASETS


def _dataset(args: Namespace) -> Series:
    name = models.family(args.data)
    _refuse(args, f"the built-in data set {name}", *READER_OPTIONS)
    if name == "austria" and args.population not in (None, datasets.AUSTRIA_POPULATION):
        _refuse(args, "austria, whose counts of S rest on its own population", "population")
    if name == "austria":
        example = f"tensir-jax fit FILE --population {datasets.AUSTRIA_POPULATION}"
        data = datasets.austria(datasets.download_austria(example))
    else:
        data = datasets.eyam() if name == "eyam" else datasets.boarding_school()
    return data.between(args.first, args.last)


def _file(args: Namespace, model: Network | None, observed: list[str]) -> Series:
    options, optional = _reader_options(args), []
    if "columns" not in options and observed:
        options["columns"] = observed
    elif "columns" not in options and model and not model.population:
        options["columns"], optional = list(model.species), list(kinetics(model).reservoirs)
    options["population"] = model.population if model else args.population
    while True:
        try:
            return read_series(args.data, first=args.first, last=args.last, **options)
        except DataError as error:
            if "source" in options_of(error) and args.data.replace("-", "").isalpha():
                hint = f"The built-in data sets are {', '.join(DATASETS)}."
                raise DataError(f"{error} {hint}") from None
            # A species that never changes is read only if the file has it.
            absent = options_of(error).get("columns")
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


def _breaks(args: Namespace) -> Any:
    breaks = merged(args.breaks, "--breaks")
    if None in breaks and len(breaks) > 1:
        raise ModelError("Give --breaks for all parameters at once, or by name, but not both.")
    return breaks.get(None, breaks or None)


def _tumours(args: Namespace) -> Inputs:
    """A table with a row for each sample, a column of 0 and 1 for each event, and perhaps ages."""
    what = "a table of mutations"
    _refuse(args, what, "first", "last", "region", "counts", "count_by", "repair", "measurements")
    _refuse(args, what, "day_first", "date_format", "weeks", "whole_days")
    if _is_dataset(args):
        raise DataError("mutual-hazard needs a file with a column of 0 and 1 for each event.")
    events, ages = read_mutations(args.data, **_reader_options(args))
    return Inputs(mutual_hazard(list(events)), [events], {"times": ages})


def _refuse(args: Namespace, what: str, *names: str) -> None:
    """Refuse any of these options that was given, because it does not apply to `what`."""
    for name in given(args, *names):
        raise ModelError(f"{flag(name)} does not apply to {what}. Leave it out.")
