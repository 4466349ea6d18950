"""Reported cases, deaths, recoveries and population: checked, corrected, and made into S and I."""

from collections.abc import Mapping

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader.calendar.timeline import Timeline
from tensir_jax.series.reader.headers import POPULATIONS, key, meaning
from tensir_jax.series.reader.options import option, shown
from tensir_jax.series.series import as_population, first_row
from tensir_jax.series.time_axis import spelt

REPAIRS = (
    f"If this is a correction, {option('repair', 'lower')} lowers the earlier totals to it, and "
    f"{option('repair', 'hold')} keeps the earlier total until it is passed."
)
SMOOTHED = (
    "These cases look smoothed, or are rates. Fit the raw counts if you have them. Otherwise give "
    f"{option('measurements', True)} and a Normal observation model, as in "
    "--observe 'cases=Normal(rho*infection,sd)'."
)
_STANDSTILL = 7
"""Recoveries may have been given up if they stand still for a week of rows."""
_LOOK_BACK = 14
"""The rows before a standstill, which predict the recoveries in it."""
_MISSED_RECOVERIES = 30
"""Chance does not explain that so many predicted recoveries fail to come."""
_NEW_CASES = 10
"""With fewer new cases in a standstill, the outbreak may simply be over."""


def checked_counts(
    line: Timeline, column: int, needed: np.ndarray, signed: bool = False
) -> np.ndarray:
    """A column's values, which in the needed rows are whole and, unless signed, not negative."""
    values = line.numbers(column, needed)
    if not line.options.measurements:
        remedy = f"Correct the cell, or allow any number with {option('measurements', True)}."
        reported = meaning(line.table.header[column]).role == "cases"
        if not (line.options.columns or reported):
            remedy += f" If it is not needed, name those that are with {option('columns')}."
        fractional = needed & (values % 1 > 0)
        row = first_row(fractional)
        cell = "" if row is None else str(line.table.columns[column][row])
        if cell[-4:-3] == "." and f"{values[row]:.4f}".endswith("0"):
            remedy += f" If the point marks thousands, give {option('decimal', ',')}."
        elif fractional.sum() > 1 and (reported or "cases" in (line.options.columns or ())):
            remedy = SMOOTHED
        line.refuse(fractional, column, f"A count is a whole number. {remedy}")
        line.refuse(needed & (values > 2**53), column, f"That is too large for a count. {remedy}")
        if not signed:
            line.refuse(needed & (values < 0), column, f"A count cannot be negative. {remedy}")
    return values


def population_column(line: Timeline, header: list[str], epidemic: bool) -> int | None:
    """The column that states the population, unless that is what was counted."""
    wanted = {key(name) for name in (line.options.columns or {}).values()}
    numeric = [at for at, name in enumerate(header) if name and line.table.is_numeric(at)]
    epidemic = epidemic or any(m.role and not m.guessed for m in map(meaning, header))
    for at in numeric if len(numeric) > 1 else ():
        name = key(header[at])
        constant = len(set(line.table.sample(at))) == 1
        if name not in wanted and (name in POPULATIONS or (name == "n" and epidemic and constant)):
            return at
    return None


def stated_population(line: Timeline, column: int | None) -> int | None:
    if column is None:
        return None
    values = checked_counts(line, column, line.chosen)
    known = ~np.isnan(values)
    rows = known & line.chosen if (known & line.chosen).any() else known
    if not rows.any():
        return None
    size = values[rows][0]
    remedy = f"State one population with {option('population')}."
    line.refuse(rows & (values != size), column, f"Earlier rows have {size:.15g}. {remedy}")
    line.refuse(rows & ((values < 1) | (values % 1 > 0)), column, remedy)
    return as_population(float(size))


def susceptible_and_infected(
    line: Timeline, roles: Mapping[str, int], kinds: Mapping[str, str], population: int
) -> dict[str, np.ndarray]:
    """S = N − cases, and I = cases − deaths − recoveries where the table has what that takes."""
    totals = {role: _totals(line, roles[role], kind) for role, kind in kinds.items()}
    if "recoveries" in totals:
        totals["recoveries"] = _while_kept(line, roles["recoveries"], totals)
    totals = {
        role: rising(line, roles[role], values, line.chosen, kinds[role])
        for role, values in totals.items()
    }
    cases = totals["cases"]
    for role, values in totals.items():
        line.refuse(line.chosen & (values < 0), roles[role], "The total so far is negative.")
    line.refuse(
        line.chosen & (cases > population),
        roles["cases"],
        f"The cases so far are more than the population of {population}. Check "
        f"{option('population')} and {option('counts')}.",
    )
    if "recoveries" in totals:
        infected = cases - totals["recoveries"] - totals.get("deaths", 0)
    elif "active" in roles:
        infected = checked_counts(line, roles["active"], line.chosen)
    else:
        return {"S": population - cases}
    if (row := first_row(line.chosen & ((infected < 0) | (infected > cases)))) is not None:
        raise DataError(
            f"{line.label(row)} has {cases[row]:.15g} cases so far, and would leave "
            f"{infected[row]:.15g} of them infected. Correct the row, or choose other dates. Daily "
            "counts must go back to the first case, and recoveries must not include deaths."
        )
    return {"S": population - cases, "I": infected}


def _totals(line: Timeline, column: int, kind: str) -> np.ndarray:
    """A daily or cumulative column as the total so far."""
    if kind == "cumulative":
        return checked_counts(line, column, line.chosen)
    if line.unreadable_before is not None:
        raise line.unreadable_before
    line.require_distinct(line.so_far)
    values = checked_counts(line, column, line.so_far, signed=True)
    known = ~np.isnan(values)
    gaps = ~known & line.so_far
    if meaning(line.table.header[column]).role == "recoveries":
        gaps &= np.cumsum(known[::-1])[::-1] > 0  # empty to the end is a column that stops
    line.refuse(gaps, column, "Daily counts are summed from the first row, so fill in each one.")
    return np.cumsum(values)


def _while_kept(line: Timeline, column: int, totals: Mapping[str, np.ndarray]) -> np.ndarray:
    """Total recoveries, checked for the ways in which agencies give up counting them."""
    values, cases = totals["recoveries"], totals["cases"]
    rows, known = np.arange(len(values)), np.flatnonzero(~np.isnan(values))
    last = known[-1] if known.size else -1
    faults = {
        "drops to zero": (values == 0) & (np.fmax.accumulate(values) > 0),
        "stops": (rows > last) & ~np.isnan(cases),
        "stops rising, while the cases go on,": _frozen(values, cases),
    }
    for what, faulty in faults.items():
        if (row := first_row(faulty & line.chosen)) is None:
            continue
        # The fault may have begun before the chosen rows.
        row = int(np.flatnonzero(~faulty[:row]).max(initial=-1)) + 1
        fault = f"{shown(line.table.header[column])} {what} in {line.label(row)}"
        if "blank" not in line.options.repair:
            end = spelt(line.axis[row - 1]).removeprefix("t = ")
            earlier = f"End the series with {option('last', end)}, or give" if row else "Give"
            raise DataError(
                f"{fault}, so the number infected is not known there. {earlier} "
                f"{option('repair', 'blank')} to leave I unobserved in such rows."
            )
        unobserved = (faulty & line.chosen).sum()
        line.options.doubts.append(f"{fault}. Repaired: I is unobserved in {unobserved} rows.")
        values = np.where(faulty, np.nan, values)
    return values


def _frozen(values: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """The rows of a standstill at the end that is too long to be chance."""
    rows = np.arange(len(values))
    start = int(np.flatnonzero(values != values[-1]).max(initial=-1)) + 1
    length, back = len(values) - 1 - start, max(start - _LOOK_BACK, 0)
    if length < _STANDSTILL or start == 0:
        return rows < 0
    expected = (values[start] - values[back]) / (start - back) * length
    unlikely = expected >= _MISSED_RECOVERIES and cases[-1] - cases[start] >= _NEW_CASES
    return (rows > start) & unlikely


def rising(
    line: Timeline, column: int, totals: np.ndarray, needed: np.ndarray, kind: str
) -> np.ndarray:
    """Totals that never fall within the needed rows."""
    rows = np.flatnonzero(needed & ~np.isnan(totals))
    values, repair = totals[rows], line.options.repair
    falls = np.flatnonzero(np.diff(values) < 0)
    if not falls.size or (line.options.measurements and not {"hold", "lower"} & set(repair)):
        return totals
    at, name = falls[0], shown(line.table.header[column])
    fault = (
        f"{name if kind == 'cumulative' else f'The sum of {name}'} falls from {values[at]:.15g} to "
        f"{values[at + 1]:.15g} in {line.label(int(rows[at + 1]))}"
    )
    if "hold" in repair:
        mended = np.maximum.accumulate(values)
    elif "lower" in repair:
        mended = np.minimum.accumulate(values[::-1])[::-1]
    else:
        named = meaning(line.table.header[column]).kind
        guessed = line.options.counts is None and named in (None, "total")
        daily = f" If the counts are daily, give {option('counts', 'daily')}." if guessed else ""
        raise DataError(f"{fault}, and a cumulative count cannot fall. {REPAIRS}{daily}")
    line.options.doubts.append(
        f"{fault}. Repaired: {(mended != values).sum()} of its totals changed, by at most "
        f"{abs(mended - values).max():.15g}."
    )
    totals = totals.copy()
    totals[rows] = mended
    return totals
