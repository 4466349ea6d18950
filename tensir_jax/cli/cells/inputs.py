"""From the options of `fit --snapshots` to a likelihood."""

from argparse import Namespace
from typing import Any

from tensir_jax.cli import models
from tensir_jax.cli.inputs import covariate_names, table_options
from tensir_jax.errors import DataError, ModelError
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import rate_constants
from tensir_jax.observations.base import emission
from tensir_jax.series.reader.cells import read_snapshots
from tensir_jax.series.reader.experiments.genes import SIZE_FACTOR
from tensir_jax.series.snapshots import Snapshots
from tensir_jax.util.checks import listed

FOR_SERIES = (
    *("first", "last", "by", "breaks", "forecast", "region", "counts", "count_by", "repair"),
    *("day_first", "date_format", "weeks", "whole_days", "vary", "weekday", "delay", "stages"),
)


def read_inputs(args: Namespace) -> tuple[Network, Snapshots, dict[str, Any]]:
    """The model, the cells, and the options of `likelihood`."""
    options = table_options(args, "--snapshots", *FOR_SERIES)
    if args.genes_in is not None:
        raise ModelError("--genes-in is for --genes. The name of one gene shows where they are.")
    if models.family(args.model) in models.EPIDEMICS and args.population is None:
        raise ModelError("--snapshots needs a model, such as --model telegraph or a TOML file.")
    model = models.network(args.model, args.population)
    observe = models.chosen_observations(args.observe)
    covariates = covariate_names(args)
    options |= {"cells": args.cells, "covariates": covariates or None}
    options |= {name: False for name in ("time", "cells") if options.get(name) == "none"}
    if args.layer is not None:
        if args.gene is None or "columns" in options:
            raise ModelError("--layer needs --genes, or --gene without --columns.")
        options["columns"] = {"M": args.layer}
    if observe and args.gene is None:
        options.setdefault("columns", list(observe))
    if args.size_factors is not None:
        if not any(SIZE_FACTOR in emission(each).used_names() for each in observe.values()):
            raise ModelError(
                "Say how the size factors scale the capture, as in "
                f"--observe 'M=Binomial(M,0.1*{SIZE_FACTOR})'."
            )
        options["covariates"] = [name for name in covariates if name != SIZE_FACTOR] or None
        covariates = [*(options["covariates"] or []), SIZE_FACTOR]
    cells = read_snapshots(args.data, gene=args.gene, size_factors=args.size_factors, **options)
    if (args.columns is None and not observe) and not any(
        name in cells for name in (*model.species, *model.derived)
    ):
        cells = _renamed(model, cells, covariates)
    try:
        start_time = None if args.start_time is None else float(args.start_time)
    except ValueError:
        raise ModelError(
            f"--start-time must be a number here, not {args.start_time!r:.60}."
        ) from None
    given = {"observe": observe or None, "start": models.chosen_start(args.start) or "stationary"}
    return model, cells, given | {"start_time": start_time, "covariates": covariates}


def _renamed(model: Network, cells: Snapshots, covariates: list[str]) -> Snapshots:
    """One column of counts, and one species with no limit, can only mean each other."""
    counts = [name for name in cells.names if name not in covariates]
    species = [name for name, limit in model.species.items() if limit is None]
    if len(counts) != 1 or len(species) != 1:
        example = f"{(species or [*model.species])[0]}={counts[0]!s:.60}"
        raise DataError(
            f"No column ({listed(counts)}) is named as a species ({listed(model.species)}). Say "
            f"which is which, as in --columns {example}."
        )
    columns = {species[0] if name in counts else name: x for name, x in cells.columns.items()}
    return Snapshots(cells.times, columns, cells.cells)


def unit_of_time(model: Network, named: set[str]) -> str | None:
    """For cells at rest, the rate of decay to fix at 1, unless a rate constant is `named`."""
    constants = rate_constants(kinetics(model).factored, model.parameters)
    if model.time is not None or not constants or named & set(constants):
        return None
    decays = [all(isinstance(x, int) and x < 0 for x in r.change.values()) for r in model.reactions]
    return next(
        (name for name, own in zip(constants[::-1], decays[::-1], strict=True) if own), None
    )
