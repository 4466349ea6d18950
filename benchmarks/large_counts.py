"""Exact counts at a cost that does not grow with them: the saddle-point route against U."""

from collections.abc import Callable
from typing import Any

from benchmarks.harness import Row, timed

_LOOSE = "saddle point"
"""The contender that is "auto" with atol=1e-6."""


def many_small_intervals() -> Row:
    """1,000 intervals of about 12 events each, which stay on the lattice route."""
    import jax
    import numpy as np

    import tensir_jax as tj

    infections, recoveries = np.random.default_rng(0).poisson(6, (2, 1000))
    days = [
        tj.Series([0, 1], {"S": [90_000, 90_000 - a], "I": [60, 60 + a - b]})
        for a, b in zip(infections, recoveries, strict=True)
    ]
    loglik = tj.likelihood(tj.models.sir(100_000), days)
    f = jax.value_and_grad(lambda params, loglik: loglik(params))
    return timed(f, {"alpha": 0.1, "beta": 0.11}, loglik)[0]


def october(case: str) -> Row:
    """30 Austrian days at atol=1e-3, with "one I missing" or with a "seasonal" infection rate."""
    import jax
    import numpy as np

    import tensir_jax as tj
    from benchmarks.problems import austria

    data = austria().between("2020-10-01", "2020-10-31")
    model, params = tj.models.sir(8_932_664), {"alpha": 0.06, "beta": 0.12}
    if case == "seasonal":
        rate = "beta * (1 + a * cos(2 * 3.14159265 * t / 365)) * S * I / N"
        reactions = [tj.Reaction({"S": -1, "I": 1}, rate), model.reactions[1]]
        model = tj.Network(
            model.species, reactions, model.constants, population=data.population, time="t"
        )
        params["a"] = 0.2
    else:
        I = np.where(np.arange(len(data)) == 15, np.nan, data["I"])
        data = tj.Series(data.times, {"S": data["S"], "I": I})
    f = jax.value_and_grad(lambda params, loglik: loglik(params))
    return timed(f, params, tj.likelihood(model, data, atol=1e-3))[0]


def busy_day_closed_over() -> Row:
    """As users write it, `jit(value_and_grad(loglik))`, in which the data are constants."""
    import jax

    import tensir_jax as tj
    from benchmarks.problems import problem, rates

    task = problem("busy day")
    loglik = tj.likelihood(task.model, task.data, atol=1e-6)
    return timed(jax.value_and_grad(loglik), rates(task.theta))[0]


def suite(run: Any, command: Callable[..., Row]) -> list[Row]:
    """`run` is a `suites.Run`, and `command` times the command line with an empty cache."""
    from benchmarks.problems import AUSTRIA_FILE, SHARED

    def seconds(row: Row) -> float:
        return row.get("seconds", float("nan"))

    busy = run.measure(_LOOSE, "busy day")
    November, huge, strict = (
        run.measure(contender, name, checked=False)
        for contender, name in (
            (_LOOSE, "November day"),
            (_LOOSE, "events 10000000"),
            ("saddle point, rtol", "November day"),
        )
    )
    small = {"problem": "1,000 intervals of 12 events", "contender": "auto"}
    small |= run.once("large_counts:many_small_intervals")
    closed = {"problem": "busy day, data as constants", "contender": _LOOSE}
    closed |= run.once("large_counts:busy_day_closed_over", cores=1)
    missing, seasonal = (
        {"problem": f"30 days, {case}", "contender": "auto, atol=1e-3"}
        | run.once("large_counts:october", case, cores=1)
        for case in ("one I missing", "seasonal")
    )
    for name, row, goal in (
        ("busy day, data as constants, one core", closed, 7000),
        ("30 days, one I missing, one core", missing, 100),
        ("30 days, seasonal, one core", seasonal, 100),
        ("busy day, atol=1e-6", busy, 5000),
        ("November day, atol=1e-6", November, 5000),
        ("November day, saddle point at rtol", strict, 700),
        ("1,000 intervals", small, 40),
    ):
        run.target(f"{name}: U / ours", run.unit / seconds(row), ">=", goal)
    run.target("ten million events / busy day", seconds(huge) / seconds(busy), "<=", 1)

    data = ("--data", str(AUSTRIA_FILE)) if AUSTRIA_FILE.exists() else ()
    study = command("reproduce", "--only", "study", "--out", "{out}/study", *data)
    run.target("six months, cold / U", seconds(study) / run.unit, "<=", 3.5)
    whole = {"problem": "681 days", "contender": "command line", "skipped": "no ages-timeline.csv"}
    if (path := SHARED / "data" / "ages-timeline.csv").exists():
        whole = command("fit", str(path), "--region", "Österreich") | {"problem": "681 days"}
        run.target("681 days, cold / U", seconds(whole) / run.unit, "<=", 6)
    return [busy, closed, November, strict, huge, missing, seasonal, small, study, whole]
