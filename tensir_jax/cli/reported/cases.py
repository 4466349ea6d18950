"""A column of cases made ready for the usual model, as the options of `fit` ask."""

from argparse import Namespace
from typing import Any

import numpy as np

from tensir_jax.cli import models
from tensir_jax.cli.reported import advice, assumptions, extensions, tidying, weekday
from tensir_jax.cli.reported.assumptions import Assumptions
from tensir_jax.errors import DataError, ModelError
from tensir_jax.networks.network import Network
from tensir_jax.observations.base import emission
from tensir_jax.series.reader.case_counts import SMOOTHED
from tensir_jax.series.series import Series, time_of
from tensir_jax.util.messages import flag


def prepared(
    args: Namespace, model: Network, data: Series, observe: Any, start: Any
) -> tuple[Series, dict[str, Any], Assumptions]:
    """The rows to fit, the options `observe` and `start`, and what they assume."""
    if not observe and np.any(data["cases"] % 1 > 0):
        raise DataError(SMOOTHED)
    counted = "infection" if args.delay is None else extensions.REPORT
    mean = " * ".join(["rho", *[weekday.COVARIATE] * bool(args.weekday), counted])
    options, assumed = assumptions.for_cases(model, observe, start, mean)
    said = []
    if args.delay is not None:
        said.append(f"A report follows its infection after a mean time of {args.delay:g}.")
    if tidying.comes_in_lumps(data):
        assumed = assumed._replace(warnings=(advice.LUMPS,))
    if is_tidied(args):
        data, changes = tidying.tidied(data, keep_start=args.start_time is not None or bool(start))
        said += changes
    return data, options, assumed._replace(said=(*assumed.said, *said))


def is_tidied(args: Namespace) -> bool:
    return (
        bool(args.vary) and not args.measurements and models.family(args.model) in models.EPIDEMICS
    )


def require_observed(args: Namespace, observe: dict[str, Any] | None) -> None:
    """Refuse --weekday or --delay if it would have no effect on what is seen."""
    used = {name for each in (observe or {}).values() for name in emission(each).used_names()}
    for option_name, name in (("weekday", weekday.COVARIATE), ("delay", extensions.REPORT)):
        if getattr(args, option_name) and name not in used:
            mean = f"rho*{name}*infection" if option_name == "weekday" else f"rho*{name}"
            raise ModelError(
                f"{flag(option_name)} needs an observation model that uses {name}, as in "
                f"--observe 'cases=NegativeBinomial({mean},k)'."
            )


def with_weekday(data: Series, assumed: Assumptions, start_time: Any) -> tuple[Series, Assumptions]:
    """The series with each row's factor as a covariate."""
    if "cases" not in data:
        raise DataError("--weekday needs a column named cases. Name it with --columns cases=NAME.")
    pattern = weekday.pattern_of(data)
    begin = data.times[0] if start_time is None else time_of(data, start_time)
    columns = data.columns | {weekday.COVARIATE: pattern.over(begin, data.times)}
    factors = ", ".join(f"{day} {x:.2f}" for day, x in pattern.named().items())
    said = (*assumed.said, f"The factor weekday is set before the fit: {factors}.")
    return with_columns(data, columns), assumed._replace(said=said, weekday=pattern)


def with_columns(data: Series, columns: dict[str, Any]) -> Series:
    rest: Any = {"dates": data.dates, "population": data.population, "period": data.period}
    return Series(data.times, columns, **rest)
