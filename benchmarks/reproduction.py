"""How well `fit --vary beta` finds the reproduction number, and how well it forecasts.

    python -m benchmarks.reproduction coverage [--series 100]
    python -m benchmarks.reproduction forecasts seasons.csv [--dates 20]

All fits run in one process, so that they share their compiled programs. Each prints a line as it
ends, and the totals so far. The comparison is left out unless `epyestim` is installed.
"""

import argparse
import contextlib
import importlib.util
import io
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tensir_jax.cli.main import main as command

POPULATION = 8_570_000
DAYS = 120
RECOVERY = 0.2
DELAY = 5.0
_STEPS = 24
"""Of the simulation in each day."""
_WEEKDAYS = np.array([1.2, 1.2, 1.1, 1.05, 1.0, 0.8, 0.65])
_DATES = pd.date_range("2021-01-04", periods=DAYS)
INFLUENZA = "--population 333000000 --fix alpha=1.75 --vary beta --forecast 4"
"""Time is in weeks."""


def fitted(table: pd.DataFrame, words: str) -> dict[str, Any] | None:
    """The command's one window, or None if it gave up."""
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(printed):
        table.to_csv(path := Path(folder, "cases.csv"), index=False)
        status = command(["fit", str(path), *words.split(), "--json", "--quiet"])
    return None if status else json.loads(printed.getvalue())["windows"][0]


def outbreak(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Daily reports and the true number. It uses nothing of the package.

    Even seeds change smoothly and odd ones abruptly. Neither is a random walk, the delay is not the
    fitted one's Erlang law, and the reporting share is not the one that the fit holds.
    """
    rng, lead = np.random.default_rng(seed), 20
    times = np.arange(1, (lead + DAYS) * _STEPS + 1) / _STEPS - lead
    if seed % 2:
        changes = np.array([25, 55, 85]) + rng.uniform(0, 20, 3)
        levels = np.exp(rng.uniform(0.1, 0.35, 4) * [1, -1, 1, -1] * rng.choice([-1, 1]))
        basic = levels[np.searchsorted(changes, times)]
    else:
        angles = 2 * np.pi * (times / rng.uniform(50, 110) + rng.random())
        basic = np.exp(0.03 + rng.uniform(0.15, 0.35) * np.sin(angles))
    susceptible, infected, new, effective = POPULATION, int(10 ** rng.uniform(3.3, 4.3)), [], []
    for number in basic:
        effective.append(number * susceptible / POPULATION)
        new.append(rng.poisson(effective[-1] * RECOVERY * infected / _STEPS))
        infected += new[-1] - rng.binomial(infected, RECOVERY / _STEPS)
        susceptible -= new[-1]
    waits = np.diff(stats.gamma.cdf(np.arange(30 * _STEPS) / _STEPS, 3, scale=DELAY / 3))
    due = np.convolve(new, waits)[: len(new)].reshape(-1, _STEPS).sum(axis=1)[lead:]
    size = rng.uniform(20, 100)
    means = rng.uniform(0.1, 0.6) * due * np.resize(_WEEKDAYS, DAYS)
    reports = rng.poisson(means * rng.gamma(size, 1 / size, DAYS))
    return reports, np.array(effective)[_STEPS - 1 :: _STEPS][lead:]


def by_epyestim(reports: np.ndarray) -> pd.DataFrame:
    """With the true laws of the generation time and the delay, and its own smoothing."""
    from epyestim import covid19  # pyright: ignore[reportMissingImports]

    edges = np.arange(41) - 0.5
    # Whole days with the true mean, and none of length zero.
    generation = np.append(0, stats.geom.pmf(np.arange(1, 40), RECOVERY))
    delay = np.diff(stats.gamma.cdf(edges, 3, scale=DELAY / 3))
    found = covid19.r_covid(
        pd.Series(reports, _DATES),
        gt_distribution=generation / generation.sum(),
        delay_distribution=delay / delay.sum(),
        quantiles=(0.05, 0.5, 0.95),
    )
    return found.rename(columns={"Q0.05": "low", "Q0.5": "median", "Q0.95": "high"})


def coverage(count: int) -> None:
    rows = []
    words = (
        f"--population {POPULATION} --fix alpha={RECOVERY} --vary beta --weekday --delay {DELAY}"
    )
    for seed in range(count):
        (reports, truth), began = outbreak(seed), time.process_time()
        window = fitted(pd.DataFrame({"date": _DATES, "new_cases": reports}), words)
        print(f"Series {seed}: {time.process_time() - began:.0f} CPU s", "" if window else "FAILED")
        if window is None:
            continue
        own = window["reproduction"]
        bands = {"tensir-jax": pd.DataFrame(own, pd.to_datetime(own["dates"]))}
        if importlib.util.find_spec("epyestim"):
            bands["epyestim"] = by_epyestim(reports)
            bands["tensir-jax, on its rows"] = bands["tensir-jax"].filter(
                bands["epyestim"].index, axis=0
            )
        for name, band in bands.items():
            true = pd.Series(truth, _DATES).reindex(band.index)
            scores = {
                "covered": (band["low"] <= true) & (true <= band["high"]),
                "error": (band["median"] - true).abs(),
                "width": band["high"] - band["low"],
            }
            kind = "abrupt" if seed % 2 else "smooth"
            rows.append(pd.DataFrame(scores).dropna().assign(method=name, changes=kind))
        table = pd.concat([*rows, *(each.assign(changes="all") for each in rows)])
        print(table.groupby(["changes", "method"]).mean().round(3), flush=True)


def interval_score(median: float, low: float, high: float, seen: float) -> float:
    """The weighted interval score of a median and a 90% interval (Bracher et al. 2021, eq. 1)."""
    missed = max(low - seen, 0) + max(seen - high, 0)
    return (abs(seen - median) / 2 + 0.05 * (high - low) + missed) / 1.5


def forecasts(file: Path, count: int) -> None:
    """From the last year of weeks before each date, against a flat forecast.

    The flat one has the last count, and the spread of that year's changes over as many weeks.
    """
    table, year, rows = pd.read_csv(file), 48, []
    cases = table["cases"].to_numpy(float)
    for end in np.linspace(year, len(cases) - 4, count).astype(int):
        window = fitted(table[end - year : end], INFLUENZA)
        print(f"Up to week {end}", "" if window else "FAILED")
        if window is None:
            continue
        own, past = window["forecast"]["columns"]["cases"], cases[end - year : end]
        for weeks in range(1, 5):
            spread = np.quantile(np.abs(past[weeks:] - past[:-weeks]), 0.9)
            bands = {
                "tensir-jax": [own[name][weeks - 1] for name in ("median", "low", "high")],
                "flat": [past[-1], max(past[-1] - spread, 0), past[-1] + spread],
            }
            seen = cases[end + weeks - 1]
            for name, (median, low, high) in bands.items():
                score = interval_score(median, low, high, seen)
                rows.append(
                    {"weeks": weeks, "method": name, "score": score, "covered": low <= seen <= high}
                )
        print(pd.DataFrame(rows).groupby(["weeks", "method"]).mean().round(2), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduction")
    studies = parser.add_subparsers(dest="study", required=True)
    studies.add_parser("coverage").add_argument("--series", type=int, default=100)
    of_forecasts = studies.add_parser("forecasts")
    of_forecasts.add_argument("file", type=Path, help="weekly admissions: columns time and cases")
    of_forecasts.add_argument("--dates", type=int, default=20)
    args = parser.parse_args()
    if args.study == "coverage":
        coverage(args.series)
    else:
        forecasts(args.file, args.dates)
