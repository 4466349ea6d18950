"""The effective reproduction number as plain data, as a table, and in words."""

from typing import Any

import numpy as np

from tensir_jax.cli.console import number
from tensir_jax.inference.progress import Progress
from tensir_jax.inference.reproduction import representative, reproduction
from tensir_jax.inference.storage import Draws
from tensir_jax.series.series import Series, row_stamp

_COLUMNS = ("median", "low", "high", "above_one")


def of_rows(
    loglik: Any, data: Series, best: Any, draws: Draws | None, seed: int, progress: Progress
) -> dict[str, Any]:
    """The JSON result's `reproduction`. `best` stands in for `draws` if that is None."""
    chosen = [best] if draws is None else representative(draws, np.random.default_rng(seed))
    found = reproduction(loglik, chosen, progress)
    rows = np.asarray(loglik.rows.row)
    dates = None if data.dates is None else [row_stamp(data, row) for row in rows]
    return {**found._asdict(), "dates": dates, "draws": 0 if draws is None else len(chosen)}


def as_csv(bands: dict[str, Any]) -> str:
    columns = {"date": bands["dates"]} if bands["dates"] else {}
    columns["time"] = [f"{time:.12g}" for time in bands["times"]]
    columns |= {name: ["" if x is None else f"{x:.4f}" for x in bands[name]] for name in _COLUMNS}
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "".join(",".join(row) + "\n" for row in rows)


def in_words(bands: dict[str, Any]) -> list[str]:
    """The latest value."""
    median, low, high = (number(bands[name][-1], 3) for name in ("median", "low", "high"))
    when = f"on {bands['dates'][-1]}" if bands["dates"] else f"at t = {bands['times'][-1]:.12g}"
    chance = bands["above_one"][-1]
    # Particles cannot tell a smaller probability from zero.
    chance = "below 0.01" if chance < 0.01 else "above 0.99" if chance > 0.99 else f"{chance:.2f}"
    lines = [
        f"The effective reproduction number {when} is {median}, with a {bands['level']:.0%} "
        f"interval of {low} to {high}.",
        f"The probability that it is above 1 is {chance}.",
    ]
    if not bands["draws"]:
        lines.append("With --draws 0, this leaves out the uncertainty of the parameters.")
    return lines
