"""Fit, sample, report and draw the snapshots of one file."""

import shutil
from argparse import Namespace
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from tensir_jax.cli import console, estimates, runtime
from tensir_jax.cli.cells.inputs import read_inputs, unit_of_time
from tensir_jax.cli.output_folder import Folder, save_figure
from tensir_jax.cli.report import report
from tensir_jax.cli.settings import Settings
from tensir_jax.errors import ModelError
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.mcmc.checkpoint import digest
from tensir_jax.inference.mcmc.sample import sample_arrays, sample_options
from tensir_jax.inference.optimize.fit import maximise
from tensir_jax.inference.parameter_vector import ParameterSpace
from tensir_jax.inference.priors import chosen_priors, joint_terms
from tensir_jax.inference.progress import Progress
from tensir_jax.inference.storage import save_draws
from tensir_jax.likelihoods.build import likelihood
from tensir_jax.util.messages import say, with_flags


def run(args: Namespace, settings: Settings) -> None:
    model, cells, options = read_inputs(args)
    loglik: Any = likelihood(model, cells, **options, **settings.likelihood)
    fixed, sampling, said = dict(settings.fixed), settings.sampling, []
    if options["start"] == "stationary":
        said.append("The cells start from the stationary law. --start gives another start.")
        if model.time is None and (count := len(np.unique(cells.times))) > 1:
            said.append(
                f"No rate depends on the time, so the cells of all {count} times share one law. "
                "--where picks one time."
            )
        if unit := unit_of_time(model, {*fixed, *options["covariates"]}):
            if unit in (sampling or {}).get("prior", {}):
                raise ModelError(
                    f"Cells at rest show only the ratios of rates. Give --fix {unit}=RATE."
                )
            fixed[unit] = 1.0
            said.append(f"Cells at rest show only the ratios of rates, so {unit} is fixed at 1.")
    space = ParameterSpace.of(loglik, fixed)
    if sampling is not None:
        joint_terms(space, chosen_priors(loglik.specs, space, sampling["prior"]))
    files = ["window.json", "result.json", "histograms.png"]
    files += ["draws.nc", "posterior.png"] if sampling else []
    folder, period = None, None
    if args.out is not None:
        folder = Folder(args.out, _identity(loglik, settings), files, args.overwrite)
        folder.claim()
        record = folder.read("window.json", "window") or {}
        if record.get("command") == folder.digest and all(
            (folder.path / f).is_file() for f in files
        ):
            period = record.get("window")
    if period is None:
        period = {"first": cells.times.min(), "last": cells.times.max(), "rows": len(cells)}
        period |= {"cells": int(cells.cells.sum()), "assumptions": said}
        with Progress(not args.quiet) as progress:
            evaluate = Evaluator(loglik, space, progress=progress)
            period = console.plain(period | _estimates(evaluate, settings, args, folder))
    result = {"model": model.name, "population": model.population, "windows": [period]}
    if folder:
        folder.write(
            "window.json", console.as_json("window", {"command": folder.digest, "window": period})
        )
        folder.write("result.json", console.as_json("fit", result))
        shutil.rmtree(folder.path / f"checkpoint-{folder.digest}", ignore_errors=True)
        folder.finish()
    for note in period["warnings"]:
        console.warn(note)
    console.write(console.as_json("fit", result) if args.json else report(model, period))
    if not args.quiet:
        say(
            f"The results are in {folder.path}."
            if folder
            else "--out DIR also draws the histograms."
        )


def _identity(loglik: Any, settings: Settings) -> dict[str, Any]:
    """All that the results depend on."""
    sampling = {name: x for name, x in (settings.sampling or {}).items() if name != "max_memory"}
    return {
        "release": version("tensir-jax"),
        "model": digest(loglik.fingerprint(), repr(loglik.model.derived)),
        "data": digest(jax.device_get(loglik.identifying_data)),
        "prior": {name: repr(p) for name, p in sorted(sampling.pop("prior", {}).items())},
        "draws": 0,
        **sampling,
        "fix": dict(sorted(settings.fixed.items())),
        "seed": settings.seed,
        "command": "fit --snapshots",
    }


def _estimates(
    evaluate: Evaluator, settings: Settings, args: Namespace, folder: Folder | None
) -> dict[str, Any]:
    """The results as plain data. The draws and the pictures go into the folder."""
    best, space, draws = maximise(evaluate, None, l1=0.0, stderr=True), evaluate.space, None
    solution = evaluate(space.join(best.params)).solution
    loglik: Any = evaluate.loglik
    period, notes = estimates.of_fit(best, space, solution, loglik), [*best.warnings]
    # The solution has a sum for each time, and the report speaks of one cell.
    error = solution.error_bound.sum() / float(np.sum(loglik.problem.tally.cells))
    period |= {"posterior": None, "error_bound": error}
    if settings.sampling is not None:
        mesh = runtime.mesh(args.devices, sample_options(**settings.sampling).chains)
        options = {"fixed": space.fixed, "start": best, "mesh": mesh, **settings.sampling}
        options["checkpoint"] = folder and folder.path / f"checkpoint-{folder.digest}"
        key = jax.random.key(settings.seed)
        draws = sample_arrays(loglik, key, reporter=evaluate.progress, **options)
        period, notes = period | estimates.of_draws(draws), [*notes, *draws.warnings]
    if folder:
        from tensir_jax import plot

        if draws is not None:
            save_draws(draws, folder.path / "draws.nc", overwrite=True)
            save_figure(plot.posterior(draws), folder.path / "posterior.png")
        try:
            save_figure(plot.histograms(loglik, best), folder.path / "histograms.png")
        except ModelError as error:
            notes.append(f"The histograms are not drawn. {error}")
    return period | {"warnings": list(dict.fromkeys(map(with_flags, notes)))}
