"""The commands and their options."""

import argparse
from typing import Any, NoReturn

from tensir_jax.cli import argument_types
from tensir_jax.cli.argument_types import breaks, named_call, pair, positive, real, whole
from tensir_jax.likelihoods.methods import METHODS

DATASETS = ("eyam", "boarding-school", "consett", "austria")
PARTS = ("study", "sir", "predator-prey")
READER_OPTIONS = (
    *("time", "columns", "region", "where", "counts", "repair", "measurements", "day_first"),
    *("date_format", "whole_days", "decimal", "separator", "encoding", "sheet", "max_size"),
    *("count_by", "weeks"),
)
"""The options of `read_series` that apply to files alone."""

_MODELS = "sir, sis, seir, 'predator-prey(X_MAX)', birth-death, gene-expression, telegraph, bursty"


class _CommandParser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"Error: {message}.\nSee {self.prog} --help.\n")


class _PrintVersion(argparse.Action):
    """argparse's own action needs the version beforehand, and looking it up slows every start."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"tensir-jax {version('tensir-jax')}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = _CommandParser(
        prog="tensir-jax",
        description="Exact likelihoods and posteriors for continuous-time Markov chains.",
        epilog="Start with: tensir-jax fit eyam",
    )
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="print the version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, define, usage, text in (
        ("fit", _fit, "DATA [options]", "estimate a model's rates from data"),
        ("simulate", _simulate, "--times TIMES [options]", "draw exact paths, as CSV"),
        ("solve", _solve, "--times TIMES [options]", "compute exact means and sds over time"),
        ("reproduce", _reproduce, "[options]", "run the paper's study, and draw its figures"),
    ):
        description = f"{text[0].upper()}{text[1:]}."
        usage = f"tensir-jax {name} {usage}"
        define(commands.add_parser(name, help=text, description=description, usage=usage))
    return parser


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", metavar="DATA", help=f"{', '.join(DATASETS)}, or a CSV, TSV, xlsx or h5ad file"
    )
    add = parser.add_argument_group("rows").add_argument
    add("--from", dest="first", metavar="DATE", help="the first date or time")
    add("--to", dest="last", metavar="DATE", help="the last date or time, which is included")
    add("--by", choices=["month"], help="fit each month on its own")
    add("--snapshots", action="store_true", help="the rows are single cells, each seen once")
    add(
        "--cells",
        metavar="COLUMN",
        help="with --snapshots, a histogram's column of cells",
    )

    add = parser.add_argument_group("many genes, with --snapshots").add_argument
    text = "fit the telegraph and the bursty model to each of these genes, or to all"
    add("--genes", nargs="+", action="extend", metavar="NAME", help=text)
    add("--gene", metavar="NAME", help="fit --model to this one gene")
    add("--layer", metavar="NAME", help="the layer of an h5ad file that has the raw counts")
    text = "scale each cell's capture by its total count, or by a column"
    add("--size-factors", metavar="total|COLUMN", help=text)
    add("--genes-in", choices=["rows", "columns"], help="where a table has its genes")

    add = parser.add_argument_group("model").add_argument
    _model(add, f"{_MODELS}, mutual-hazard, glauber")
    _numbers(add, "--fix", "hold parameters at these values")
    text = "such as 'alpha=LogUniform(0.01,1)'; repeat it for each parameter"
    add("--prior", type=named_call, action="append", metavar="NAME=PRIOR", help=text)
    text = "the dates or times at which all parameters change, or one does; weekly is for beta"
    add("--breaks", type=breaks, action="append", metavar="[NAME=]DATE,...", help=text)
    text = "for noisy or partial data, such as 'cases=Binomial(infection,rho)'"
    add("--observe", type=named_call, action="append", metavar="COLUMN=LAW", help=text)
    text = "the first counts or their laws, such as S=762,I=1 or 'I=Poisson(i0),S=N-I'"
    add(
        "--start",
        type=argument_types.start_entries,
        action="extend",
        metavar="NAME=COUNT,...",
        help=text,
    )
    add("--start-time", metavar="DATE", help="the date or time of --start (default: the first row)")
    text = "names in the rates or in --observe that are columns of the data"
    add("--covariates", nargs="+", action="extend", metavar="COLUMN", help=text)
    text = "a lasso penalty, for mutual-hazard and glauber; cv chooses it by cross-validation"
    add("--l1", type=argument_types.penalty, default=0.0, metavar="WEIGHT", help=text)
    text = "with mutual-hazard, events also change how soon a tumour is found"
    add("--observation", action="store_true", help=text)

    add = parser.add_argument_group("reported cases").add_argument
    text = "let this rate wander; beta gives the reproduction number over time"
    add("--vary", action="append", metavar="NAME", help=text)
    add("--weekday", action="store_true", default=None, help="reports follow a weekly pattern")
    add("--delay", type=positive, metavar="MEAN", help="the mean time from infection to report")
    _numbers(add, "--stages", "divide a stay into stages, such as E=3")

    add = parser.add_argument_group("sampling").add_argument
    _count(add, "--draws", 0, None, "of each chain (default: 1000); 0 gives the maximum alone")
    _count(add, "--chains", 1, 4)
    _count(add, "--warmup", 0, 300)
    _count(add, "--seed", 0, 0, "of the chains, the forecast and any particles (default: 0)")
    add("--sampler", choices=["nuts", "hmc"], default="nuts", help="(default: nuts)")
    _count(add, "--leapfrog-steps", 1, 10, "the length of a path of hmc (default: 10)")
    add("--target-accept", type=real, default=0.8, metavar="P", help="(default: 0.8)")
    add("--exact", action="store_true", help="keep to proved routes, and sample from no table")

    add = parser.add_argument_group("output").add_argument
    _count(add, "--forecast", 1, None, "forecast this many rows past the last")
    add("--out", metavar="DIR", help="save draws, results and plots; the same command resumes")
    _output(add)

    add = parser.add_argument_group("computing").add_argument
    add("--method", choices=METHODS, default="auto", help="the route (default: auto)")
    add("--rtol", type=positive, help="each interval's relative error (default: 1e-10)")
    text = "the log-likelihood's error, where it is estimated (default: 0.05; particles: 0.5)"
    add("--atol", type=positive, help=text)
    _devices(add)
    _limits(add, "steps", "states", "events", "memory")
    _reader(parser.add_argument_group("reading a file").add_argument)


def _reader(add: Any) -> None:
    words = {"nargs": "+", "action": "extend"}
    either = argparse.BooleanOptionalAction
    add("--time", metavar="COLUMN", help="the column of times or dates, or its parts: YEAR,WEEK")
    add("--columns", **words, metavar="NAME[=COLUMN]", help="the columns to read, and their names")
    add("--region", metavar="NAME", help="keep the rows of this region")
    add("--where", **words, type=pair, metavar="COLUMN=VALUE", help="keep these rows")
    add("--counts", choices=["daily", "cumulative"], help="what the reports are")
    add("--count-by", choices=["day", "week"], help="count a line list's cases, or add up days")
    add("--repair", **words, metavar="HOW", help="lower or hold a falling total; blank a gap")
    add("--measurements", action="store_true", default=None, help="allow any number")
    add("--day-first", action=either, help="whether 01/02/2020 is the first of February")
    add("--date-format", metavar="FORMAT", help="such as %%d.%%m.%%Y")
    add("--weeks", choices=["iso", "mmwr"], help="the calendar of numbered weeks")
    add("--whole-days", action=either, help="whether time stamps stand for whole days")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--separator", metavar="CHARACTER", help="between cells, or tab")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--sheet", metavar="NAME", help="of a workbook, by name or by number from 1")
    add("--max-size", type=positive, metavar="BYTES", help="the largest file (default: 2e8)")


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _course(add)
    _count(add, "--paths", 1, None, "the number of paths, told apart by a column named path")
    _count(add, "--seed", 0, 0)
    add("--firings", action="store_true", help="add each reaction's count since the previous row")
    add("--out", metavar="FILE", help="write to this file, not to standard output")
    add("--overwrite", action="store_true", help="replace the file if it exists")
    _limits(add, "events", "memory")


def _solve(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _course(add)
    add("--tol", type=positive, help="the probability that may be lost (default: 1e-10)")
    add("--json", action="store_true", help="print one JSON object")
    add("--plot", metavar="FILE", help="draw the means and sds, as .png, .pdf or .svg")
    add("--overwrite", action="store_true", help="replace the plot if it exists")
    _limits(add, "steps", "work", "memory")


def _reproduce(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", metavar="FILE", help="a copy of the Austrian counts (default: download them)")
    add("--out", metavar="DIR", default="reproduction", help="(default: reproduction)")
    add("--only", nargs="+", action="extend", choices=PARTS, help="run these parts alone")
    add("--exact", action="store_true", help="keep to proved routes, and sample from no table")
    _count(add, "--seed", 0, 0)
    _output(add)
    _devices(add)


def _course(add: Any) -> None:
    """The options that `simulate` and `solve` share."""
    _model(add, _MODELS)
    _numbers(add, "--param", "the parameters, such as alpha=1,beta=2.5")
    _numbers(add, "--start", "the first counts, such as S=497,I=3")
    add("--times", type=argument_types.times, required=True, help="such as 1,4,10 or 0:10:0.5")
    add("--start-time", type=real, default=0.0, metavar="T", help="(default: 0)")


def _model(add: Any, names: str) -> None:
    text = f"{names}, or a TOML or SBML file (default: sir)"
    add("--model", default="sir", metavar="NAME_OR_FILE", help=text)
    _count(add, "--population", 1, None, "the size of the population")


def _output(add: Any) -> None:
    add("--overwrite", action="store_true", help="replace the results of another command")
    add("--json", action="store_true", help="print one JSON object")
    add("--quiet", action="store_true", help="show no progress; warnings still show")


def _devices(add: Any) -> None:
    text = "the CPU cores or GPUs to use (default: all)"
    add("--devices", type=whole(1, 1024), metavar="N", help=text)


def _limits(add: Any, *names: str) -> None:
    for name in names:
        unit = "bytes of memory" if name == "memory" else name
        add(f"--max-{name}", type=whole(1), metavar="N", help=f"the limit on {unit}")


def _count(add: Any, flag: str, least: int, default: int | None, text: str | None = None) -> None:
    text = text or f"(default: {default})"
    add(flag, type=whole(least), default=default, metavar="N", help=text)


def _numbers(add: Any, flag: str, text: str) -> None:
    add(flag, type=argument_types.numbers, action="extend", metavar="NAME=NUMBER,...", help=text)


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options that the user gave. The library has the defaults of the rest."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}
