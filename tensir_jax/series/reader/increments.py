"""Whether reports are daily or cumulative, and the new counts since the previous row."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader.calendar.timeline import Timeline
from tensir_jax.series.reader.case_counts import REPAIRS, checked_counts, rising
from tensir_jax.series.reader.headers import meaning
from tensir_jax.series.reader.options import either, listed, option, shown

_KINDS = either("counts", ("cumulative", "daily"))
_FEW_ROWS = f"So few rows could be daily counts too. They are read as cumulative: give {_KINDS}."
SUSPICIOUS = 4
"""Three rows of new counts often rise by chance. This many that do are worth a warning."""
_CONVINCING = 10
"""A column named "total" that rises over this many rows is cumulative, whatever it adds up."""
_MAX_GROUPS = 12
"""Every subset of this many columns is tried as the groups that a total adds up."""


class Column(NamedTuple):
    """A column of the series, over all rows of the timeline."""

    values: np.ndarray
    sources: tuple[int, ...]
    """The table's columns that it is made from."""
    how: str = ""
    """How it is made, for the report. Empty if it is only copied."""
    new: bool = False
    """Whether the values are counts since the previous row."""
    totals: np.ndarray | None = None
    """The cumulative counts, if the values are their differences."""


Columns = dict[str, Column]


def stated_kinds(line: Timeline, columns: Mapping[str, int]) -> dict[str, str | None]:
    """'daily' or 'cumulative' for each column, as far as `counts` and the names tell.

    `counts` is for the columns whose names don't tell. If there is none, it overrules the names.
    """
    named = {name: _named_kind(line, at) for name, at in columns.items()}
    overruled = line.options.counts is not None and None not in named.values()
    return {
        name: (None if overruled else kind) or line.options.counts for name, kind in named.items()
    }


def kinds(line: Timeline, roles: Mapping[str, int]) -> dict[str, str]:
    """The kind of each report that makes S and I. Failing all else, the cases' course tells."""
    found = stated_kinds(line, roles)
    unnamed = [role for role, kind in found.items() if kind is None]
    values = {role: line.numbers(roles[role]) for role in unnamed}
    usual = found["cases"] or looks(values["cases"])
    if usual is None or (usual == "daily" and "cumulative" in map(looks, values.values())):
        for role in unnamed:
            line.numbers(roles[role], line.chosen)  # a faulty cell is the likelier cause
        falls = np.flatnonzero(np.diff(values[unnamed[0]]) < 0)
        fall = f" The first falls in {line.label(falls[0] + 1)}. {REPAIRS}" if falls.size else ""
        raise DataError(
            f"The columns {listed(line.table.header[roles[role]] for role in unnamed)} could be "
            f"cumulative or daily. State which with {_KINDS}.{fall}"
        )
    if found["cases"] is None and len(line.axis) < 5:
        line.options.doubts.append(_FEW_ROWS)
    return {role: kind or usual for role, kind in found.items()}


def new_counts(line: Timeline, column: int, kind: str | None) -> Column:
    """A column as counts since the previous row, which is what an observation model takes."""
    name = shown(line.table.header[column])
    if kind == "cumulative":
        needed = line.chosen | np.append(line.chosen[1:], False)
        line.require_distinct(needed)
        totals = rising(line, column, checked_counts(line, column, needed), needed, kind)
        values = np.diff(totals, prepend=np.nan)
        return Column(values, (column,), f"{name} (cumulative, differenced)", True, totals)
    values = checked_counts(line, column, line.chosen, signed=True)
    if {"hold", "lower"} & set(line.options.repair):
        chosen = np.where(line.chosen, np.nan_to_num(values), 0)
        totals = rising(line, column, np.cumsum(chosen), line.chosen, "daily")
        values = np.where(np.isnan(values), np.nan, np.diff(np.maximum(totals, 0), prepend=0))
    elif not line.options.measurements:
        line.refuse(line.chosen & (values < 0), column, f"A count cannot be negative. {REPAIRS}")
    if kind is None and np.isfinite(values).sum() >= SUSPICIOUS and looks(values) == "cumulative":
        line.options.doubts.append(
            f"{name} is read as new counts per row and is not differenced, but it keeps rising as "
            f"a cumulative count does. State which it is with {_KINDS}."
        )
    return Column(values, (column,), f"{name} (new counts)", True)


def bridged(line: Timeline, columns: Columns) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The rows to keep, and their values. A row whose total is blank joins the next one.

    The difference across a blank counts several intervals, so it needs them to be one. The cases
    decide which rows go, or without cases, every cumulative column does.
    """
    rows = np.flatnonzero(line.chosen)
    totals = {name: c.totals[rows] for name, c in columns.items() if c.totals is not None}
    blank = np.zeros(len(rows), bool)
    for name in totals.keys() & {"cases"} if "cases" in columns else totals:
        known = ~np.isnan(totals[name])
        blank |= ~known & (np.cumsum(known) > 0) & (np.cumsum(known) < known.sum())
    kept = np.flatnonzero(~blank)
    values, thinned = {}, []
    for name, column in columns.items():
        own = column.values[rows]
        if name in totals:
            values[name] = np.append(own[0], np.diff(totals[name][kept]))
            _doubt_losses(line, column, totals[name], values[name])
        elif column.new and blank.any():
            values[name] = np.add.reduceat(own, np.append(0, kept[:-1] + 1))
        else:
            values[name] = own[kept]
            thinned += [name] * bool(np.isfinite(own[blank]).any())
    if blank.any():
        where = f"{blank.sum()} row{'s' * int(blank.sum() > 1)} with a blank total"
        line.options.notes.append(f"{where} joined to the next")
        if thinned:
            line.options.doubts.append(
                f"The series leaves out {where}, and so what {listed(thinned)} had there. The "
                f"first is {line.label(rows[blank.argmax()])}. Read them alone with "
                f"{option('columns')}."
            )
    return rows[kept], values


def _doubt_losses(line: Timeline, column: Column, totals: np.ndarray, new: np.ndarray) -> None:
    """Warn if blanks leave the new counts short of what the totals rose by."""
    known = totals[~np.isnan(totals)]
    lost = known[-1] - known[0] - np.nansum(new[1:]) if known.size else 0
    if np.isnan(new[1:]).any() and lost > 1e-9 * abs(known).max(initial=0):
        name = line.table.header[column.sources[0]]
        line.options.doubts.append(
            f"{shown(name)} is blank in other rows than the rest, so {lost:.15g} of its counts are "
            f"left out. To keep them, read it alone with {option('columns', name)} and "
            f"{option('counts', 'cumulative')}."
        )


def _named_kind(line: Timeline, column: int) -> str | None:
    """What a name tells. A "total" is cumulative, unless it falls or adds up other columns."""
    role, kind, _ = meaning(line.table.header[column])
    if kind != "total":
        return kind
    values = line.numbers(column)
    rows = np.isfinite(values).sum() if looks(values) == "cumulative" else 0
    # A total of something unknown, such as "Total_reported", must be seen to climb.
    if looks(values) == "daily" or (not role and (line.options.counts or rows < SUSPICIOUS)):
        return None
    if rows < _CONVINCING and _adds_up_groups(line, column, values):
        return None
    if rows < _CONVINCING and not role:
        line.options.doubts.append(_FEW_ROWS)
    return "cumulative"


def _adds_up_groups(line: Timeline, column: int, totals: np.ndarray) -> bool:
    """Whether a column is the sum of others, such as men and women, not named as cumulative."""
    role, rows = meaning(line.table.header[column]).role, np.flatnonzero(totals > 0)[:50]
    groups = []
    for at, name in enumerate(line.table.header):
        own, kind, _ = meaning(name)
        fits = own in (None, role) and kind != "cumulative" and not (own and kind == "total")
        if fits and at not in line.time_columns and line.table.is_numeric(at):
            values = np.nan_to_num(line.numbers(at)[rows])
            if values.any() and (values <= totals[rows]).all() and (values < totals[rows]).any():
                groups.append(values)
    if not groups:
        return False
    few = np.array(groups[:_MAX_GROUPS])
    subsets = np.arange(2 ** len(few))[:, None] >> np.arange(len(few)) & 1
    sums = np.vstack([subsets @ few, np.sum(groups, axis=0)])
    return bool((sums == totals[rows]).all(axis=1).any())


def looks(values: np.ndarray) -> str | None:
    """'cumulative' if a column climbs to its top with rare falls, 'daily' if it often falls."""
    values = values[~np.isnan(values)]
    changes = np.diff(values)
    falls, moves = (changes < 0).sum(), (changes != 0).sum()
    # Noisy daily counts fall on about half of their moves, and corrected totals on few.
    if falls >= 3 and 4 * falls > moves:
        return "daily"
    climbs = moves > 0 and values[-1] >= 0.9 * values.max() and values[-1] > values[0]
    return "cumulative" if climbs and 10 * falls <= moves + 5 else None
