"""`tensir-jax fit`."""

import dataclasses
from argparse import Namespace
from typing import Any

from tensir_jax.cli import console, models
from tensir_jax.cli.argument_types import merged
from tensir_jax.cli.cells import genes
from tensir_jax.cli.cells.defaults import read_cells
from tensir_jax.cli.fit_job import FitJob
from tensir_jax.cli.inputs import Inputs, read_inputs
from tensir_jax.cli.parser import given
from tensir_jax.cli.report import report
from tensir_jax.cli.settings import Settings
from tensir_jax.errors import ModelError
from tensir_jax.util.messages import flag, say

MAX_HORIZON = 10_000
"""The most rows of a forecast, each of which is simulated on every path and printed."""
_OF_GENES = "genes", "gene", "layer", "size_factors", "genes_in"


def run(args: Namespace) -> None:
    if args.cells is not None and not args.snapshots:
        raise ModelError("--cells is for a histogram of single cells. Give --snapshots too.")
    for name in () if args.snapshots else given(args, *_OF_GENES):
        raise ModelError(f"{flag(name)} is for single cells. Give --snapshots too.")
    if args.genes is not None:
        genes.run(args)
        return
    settings = _settings(args)
    inputs = read_cells(args, settings) if args.snapshots else read_inputs(args)
    job = FitJob(inputs, _with_defaults(settings, inputs), args, args.out)
    result = run_periods(job, show=not args.json)
    if args.json:
        console.write(console.as_json("fit", result))
    if job.folder and not args.quiet:
        say(f"The results are in {job.folder.path}.")
    elif args.snapshots and not args.quiet:
        say("--out DIR also draws the histograms.")


def run_periods(job: FitJob, *, show: bool) -> dict[str, Any]:
    """Show each period as it comes, but the last only once the result is safely saved."""
    periods, result = [], {}
    for period in job.results():
        periods.append(period)
        if len(periods) == len(job.heads):
            result = job.finish(periods)
        if show:
            console.write(("\n" if len(periods) > 1 else "") + report(job.model, period))
    return result


def _with_defaults(settings: Settings, inputs: Inputs) -> Settings:
    """The settings, with the usual model's values and priors where they leave those open."""
    assumed, sampling = inputs.assumed, settings.sampling
    named = {*settings.fixed, *settings.priors}
    fixed = {name: x for name, x in assumed.fixed.items() if name not in named}
    if sampling is not None:
        priors = {name: x for name, x in assumed.priors.items() if name not in named}
        sampling = sampling | {"prior": priors | sampling["prior"]}
    return dataclasses.replace(settings, fixed=fixed | settings.fixed, sampling=sampling)


def _settings(args: Namespace) -> Settings:
    binary = models.family(args.model) in models.BINARY
    draws = (0 if binary else 1000) if args.draws is None else args.draws
    prior, sampling = models.chosen_priors(args.prior), None
    if args.l1 != "cv" and args.l1 < 0:
        raise ModelError(f"--l1 must be 0 or more, not {args.l1:g}.")
    if args.l1 and (not binary or draws):
        raise ModelError("--l1 is for the maximum of mutual-hazard or glauber, without draws.")
    if args.observation and models.family(args.model) != "mutual-hazard":
        raise ModelError("--observation is for --model mutual-hazard. For counts, give --observe.")
    if args.observation and not (args.l1 or draws or args.fix):
        raise ModelError(
            "The data alone cannot tell an event's effect on being found from its effects on the "
            "other events. Give a penalty with --observation, such as --l1 cv."
        )
    if args.forecast and args.forecast > MAX_HORIZON:
        raise ModelError(f"--forecast is {args.forecast:,} rows, and the limit is {MAX_HORIZON:,}.")
    if draws:
        names = "chains", "warmup", "sampler", "leapfrog_steps", "target_accept", "exact"
        sampling = {"draws": draws, "prior": prior, **given(args, *names, "max_memory")}
    elif prior:
        console.warn(
            "With --draws 0 the result is the maximum likelihood, so --prior has no effect."
        )
    return Settings(
        sampling=sampling,
        likelihood=given(args, "method", "rtol", "atol", "max_steps", "max_states", "max_memory"),
        predicting=given(args, "max_events", "max_memory"),
        fixed=merged(args.fix, "--fix"),
        seed=args.seed,
        l1=args.l1,
        horizon=args.forecast,
        by_month=args.by is not None,
        exact=args.exact,
    )
