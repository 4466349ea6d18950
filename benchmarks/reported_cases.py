"""Reported cases in a large population: the saddle-point filter against U."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Row, Skipped

AUTUMN, SEIR, CONSETT = "autumn", "autumn, SEIR", "consett"
_REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "reference" / "reported-cases.json"
_SCALED = (10**5, 10**9)


def case_of(name: str, population: int | None = None) -> dict[str, Any]:
    """A reference problem with its `cases`, scaled to another population if one is given."""
    import tensir_jax as tj
    from benchmarks.problems import AUSTRIA_FILE

    cases = json.loads(_REFERENCE.read_text(encoding="utf-8"))
    case = next(case for case in cases if case["name"] == name)
    if "rows" in case:
        if not AUSTRIA_FILE.exists():
            raise Skipped("no austria-covid19.csv")
        series = tj.datasets.austria(AUSTRIA_FILE)
        first, last = np.array(case["rows"], "datetime64[D]")
        own = (series.dates >= first) & (series.dates <= last)
        case["cases"] = -np.diff(np.asarray(series["S"])[own])
    scale = (population or case["population"]) / case["population"]
    start = {name: round(n * scale) for name, n in case["start"].items()}
    scaled = {"cases": np.round(scale * np.array(case["cases"], float)), "start": start}
    return case | scaled | {"population": population or case["population"]}


def likelihood_of(case: dict[str, Any], **options: Any) -> Any:
    import tensir_jax as tj

    family, *arguments = case["observe"]
    return tj.likelihood(
        getattr(tj.models, case["model"])(case["population"]),
        tj.Series(np.arange(1.0, len(case["cases"]) + 1), {"cases": case["cases"]}),
        observe={"cases": getattr(tj.observe, family)(*arguments)},
        start=case["start"],
        start_time=0.0,
        **options,
    )


def measure(name: str, population: int | None = None, atol: float | None = None) -> Row:
    """The value, the gradient and the error estimate, as `tj.fit` asks for them."""
    case = case_of(name, population)
    loglik, runs = likelihood_of(case, atol=atol), []
    while len(runs) < 4 or (len(runs) < 30 and sum(runs[1:]) < 2):
        began = time.perf_counter()
        solution = loglik.evaluate(case["params"], gradient=True)[0]
        runs.append(time.perf_counter() - began)
    if solution.status.any():
        raise Skipped(f"status {solution.status[0]}")
    row = {"compile": runs[0], "seconds": float(np.median(runs[1:]))}
    row["estimate"] = float(solution.error_bound[0])
    return row if population else row | {"error": abs(solution.pointwise[0] - case["loglik"])}


def suite(run: Any) -> list[Row]:
    """`run` is a `suites.Run`."""
    rows = []
    for name, goal in ((AUTUMN, 70), (SEIR, 15), (CONSETT, 3)):
        rows.append({"problem": name} | run.once("reported_cases:measure", name, None, None))
        run.target(f"{name}: U / ours", run.unit / rows[-1].get("seconds", np.nan), ">=", goal)
    for size in _SCALED:
        found = run.once("reported_cases:measure", AUTUMN, size, None)
        rows.append({"problem": f"autumn, N = {size:.0e}"} | found)
    small, large = (row.get("seconds", np.nan) for row in rows[-2:])
    run.target("autumn: N = 1e9 / N = 1e5", large / small, "<=", 1)
    peak = max(row.get("peak_bytes", np.nan) for row in rows)
    run.target("reported cases: peak GB", peak / 1e9, "<=", 2)
    return [row | {"contender": "saddle point"} for row in rows]
