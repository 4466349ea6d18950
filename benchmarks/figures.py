"""The pictures of the suites that have one."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.harness import Row


def scaling(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    ax = figure.subplots()
    timed = [row for row in rows if "seconds" in row]
    for contender in dict.fromkeys(row["contender"] for row in timed):
        points = [(r["events"], r["seconds"]) for r in timed if r["contender"] == contender]
        ax.loglog(*zip(*points, strict=True), "o-", label=contender)
    ax.set(xlabel="events in one day of an SIR epidemic", ylabel="seconds for value and gradient")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(path, dpi=110)


def calibration(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(9, 2.6), layout="constrained")
    axes = figure.subplots(1, len(rows), sharey=True)
    for ax, row in zip(axes, rows, strict=True):
        counts = np.array(row["histogram"])
        ax.axhspan(*stats.binom.interval(0.99, counts.sum(), 1 / len(counts)), color="0.9")
        ax.stairs(counts, np.linspace(0, 100, len(counts) + 1), fill=True, alpha=0.8, zorder=2)
        ax.set(title=row["contender"], xlabel="rank of the true value")
    axes[0].set_ylabel("replicates (grey: 99% range)")
    figure.savefig(path, dpi=110)


def low_rank(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    speed, accuracy = figure.subplots(1, 2, sharex=True)
    timed = [row for row in rows if "seconds" in row and "events" in row]
    for contender in dict.fromkeys(row["contender"] for row in timed):
        own = [row for row in timed if row["contender"] == contender]
        events = [row["events"] for row in own]
        speed.semilogy(events, [row["seconds"] for row in own], "o-", label=contender)
        accuracy.semilogy(events, [max(row["error"], 1e-12) for row in own], "o-")
    speed.set_ylabel("seconds for value and gradient")
    accuracy.set_ylabel("error of the log-probability (at least 1e-12)")
    for ax in (speed, accuracy):
        ax.set_xlabel("events in one tumour of unknown age, of 100")
        ax.grid(alpha=0.3)
    speed.legend()
    figure.savefig(path, dpi=110)


FIGURES = {f.__name__: f for f in (scaling, calibration, low_rank)}
