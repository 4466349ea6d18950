"""The measures, and the suite that takes all of them and compares them with their targets."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import Row

TIMEOUT = 1800
"""Seconds for one measure. A bootstrap filter needs many minutes for the hardest cases."""
_POSTERIORS = ("ebola", "switzerland", "influenza-2009")


class Measure(NamedTuple):
    job: str
    arguments: str
    cores: int
    """0 is all of them."""


MEASURES = {
    "value": Measure("published.ours:value", "CASE [ATOL]", cores=1),
    "autumn": Measure("published.ours:autumn", "", cores=1),
    "growth": Measure("published.ours:growth", "AXES ROWS", cores=1),
    "fit": Measure("published.ours:fit", "CASE", cores=0),
    "maximum": Measure("published.ours:to_the_maximum", "CASE", cores=1),
    "posterior": Measure("published.ours:posterior", "CASE", cores=0),
    "filter": Measure("published.filters:to_an_error", "CASE vectorised|pypomp [STEPS]", cores=1),
    "iterated": Measure(
        "published.filters:to_the_maximum", "CASE vectorised|pypomp [MAXIMUM]", cores=1
    ),
    "ode": Measure("published.ode:posterior", "", cores=0),
}


def _all(rows: list[Row], key: str = "seconds") -> np.ndarray:
    """A measure that failed is NaN, and so meets no target."""
    return np.array([row.get(key, np.nan) for row in rows], float)


def suite(run: Any) -> list[Row]:
    """`run` is a `suites.Run`."""
    from benchmarks.published.cases import ATOL, NAMES
    from benchmarks.published.filters import ERROR, LIBRARIES

    rows = []

    def take(problem: str, contender: str, name: str, *args: Any) -> Row:
        found = run.once(MEASURES[name].job, *args, cores=MEASURES[name].cores, timeout=TIMEOUT)
        rows.append({"problem": problem, "contender": contender} | found)
        return rows[-1]

    def whole(problem: str, contender: str, name: str, *args: Any) -> Row:
        """From the start of a new process to its end."""
        row = take(f"{problem}, new process", contender, name, *args)
        row |= {"seconds": row["process_seconds"]} if "seconds" in row else {}
        return row

    autumn = take("autumn", "gaussian", "autumn")
    run.target("autumn, gaussian: U / ours", run.unit / _all([autumn])[0], ">=", 1000)

    values = [take(f"{name}, atol {ATOL}", "auto", "value", name) for name in NAMES]
    run.target("ten cases: U / median", run.unit / np.median(_all(values)), ">=", 30)
    run.target("ten cases: U / slowest", run.unit / np.max(_all(values)), ">=", 3)

    sizes = (10, 100), (100, 100), (10, 1000)
    grown = [take("{} axes, {} rows".format(*size), "gaussian", "growth", *size) for size in sizes]
    small, wide, long = _all(grown)
    run.target("gaussian: 100 axes / 10 axes", wide / small, "<=", 1000)
    run.target("gaussian: 1,000 rows / 100 rows", long / small, "<=", 12)

    fits = [whole(f"fit {name}", "tj.fit", "fit", name) for name in NAMES]
    run.target("ten fits, cold: median / U", np.median(_all(fits)) / run.unit, "<=", 4)
    run.target("ten fits: least gain on params", np.min(_all(fits, "above")), ">=", -ATOL)

    for name in _POSTERIORS:
        row = whole(f"posterior of {name}", "tj.sample", "posterior", name)
        run.target(f"posterior of {name}, cold / U", _all([row])[0] / run.unit, "<=", 8)
    run.target("published models: peak GB", np.max(_all(rows, "peak_bytes")) / 1e9, "<=", 2)
    whole("posterior of ebola", "ODE in NumPyro and diffrax", "ode")

    consett = {"problem": "fit consett", "contender": "command line"}
    rows.append(consett | run.once("reported_commands:posterior", "consett"))
    run.target("fit consett, cold / U", _all(rows[-1:])[0] / run.unit, "<=", 3)
    run.target("fit consett: peak GB", _all(rows[-1:], "peak_bytes")[0] / 1e9, "<=", 2)

    for name in NAMES:
        # `atol` is for three standard errors.
        take(f"{name}, error {ERROR}", "auto, with its gradient", "value", name, 3 * ERROR)
        for library in LIBRARIES:
            row = take(f"{name}, error {ERROR}", f"{library}, scaled", "filter", name, library)
            row["contender"] += "" if row.get("steady", True) else " from too few particles"
            row |= {"error": float(np.hypot(ERROR, row["bias"]))} if "bias" in row else {}
        problem = f"{name}, to the maximum"
        best = take(problem, "tj.fit", "maximum", name)
        for library in LIBRARIES:
            row = take(problem, library, "iterated", name, library, best.get("loglik"))
            row["contender"] += "" if row.get("arrived", True) else ", which did not arrive"
    return rows
