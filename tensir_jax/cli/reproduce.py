"""`tensir-jax reproduce`: the paper's study of Austria, and its two illustrations."""

import datetime
from argparse import Namespace
from typing import Any

from tensir_jax import plot
from tensir_jax.cli import console
from tensir_jax.cli.fit import run_periods
from tensir_jax.cli.fit_job import FitJob
from tensir_jax.cli.inputs import Inputs
from tensir_jax.cli.output_folder import Folder, save_figure
from tensir_jax.cli.parser import PARTS
from tensir_jax.cli.settings import Settings
from tensir_jax.errors import DataError
from tensir_jax.inference.priors import LogUniform
from tensir_jax.networks.builtin import sir
from tensir_jax.series.datasets import AUSTRIA_POPULATION, austria, download_austria
from tensir_jax.series.series import Series, row_stamp
from tensir_jax.util.messages import say

FIRST, LAST = "2020-03-01", "2020-09-01"
_FIGURES = {
    "study": ["timeline.png", "posteriors.png"],
    "sir": ["sir.png"],
    "predator-prey": ["predator-prey.png"],
}


def run(args: Namespace) -> None:
    parts = [part for part in PARTS if part in (args.only or PARTS)]
    figures = [name for part in parts for name in _FIGURES[part]]
    folder = Folder(args.out, {"command": "reproduce"}, figures, args.overwrite)
    result: dict[str, Any] = {"windows": []}
    study = _study(args, folder) if "study" in parts else None
    folder.claim()
    if study is not None:
        data, job = study
        result = run_periods(job, show=not args.json)
        _draw_study(data, job, result["windows"], folder)
    for part in parts:
        if part != "study":
            # Not earlier: the study imports Matplotlib while its first program compiles.
            from tensir_jax.plot.dynamics import illustration

            if not args.quiet:
                say(f"Drawing the illustration {part}.")
            save_figure(illustration(part), folder.path / _FIGURES[part][0])
    paths = [str(folder.path / name) for name in figures]
    if args.json:
        console.write(console.as_json("reproduce", result | {"figures": paths}))
    else:
        console.write("\nFigures:\n" + "".join(f"  {path}\n" for path in paths))


def _study(args: Namespace, folder: Folder) -> tuple[Series, FitJob]:
    path = download_austria("tensir-jax reproduce --data FILE") if args.data is None else args.data
    data = austria(path).between(FIRST, LAST)
    if (row_stamp(data, 0), row_stamp(data, -1)) != (FIRST, LAST):
        raise DataError(
            f"The study needs the days from {FIRST} to {LAST}, and {args.data} has "
            f"{row_stamp(data, 0)} to {row_stamp(data, -1)} of those."
        )
    # The paper's authors took each log-rate as uniform between log 0.01 and 0.
    prior = {"alpha": LogUniform(0.01, 1), "beta": LogUniform(0.01, 1)}
    sampling = {"draws": 1000, "prior": prior} | ({"exact": True} if args.exact else {})
    settings = Settings(sampling, seed=args.seed, by_month=True, study=True, exact=args.exact)
    inputs = Inputs(sir(AUSTRIA_POPULATION), data.by_month(), {})
    return data, FitJob(inputs, settings, args, folder.path / "study")


def _draw_study(data: Series, job: FitJob, periods: list[dict[str, Any]], folder: Folder) -> None:
    months = {f"{datetime.date.fromisoformat(each['first']):%B %Y}": each for each in periods}
    draws = {title: job.posterior(index) for index, title in enumerate(months)}
    crosses = {title: period["least_squares"] for title, period in months.items()}
    save_figure(plot.timeline(data), folder.path / "timeline.png")
    save_figure(plot.posteriors(draws, crosses=crosses), folder.path / "posteriors.png")
