"""The small languages of the options, such as `alpha=LogUniform(0.01,1)`. Nothing is evaluated."""

import decimal
import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from tensir_jax.errors import ModelError

MAX_TIMES = 10**6


class Call(NamedTuple):
    """`name(argument, ..., key=argument)`, with each argument still as text."""

    name: str
    arguments: tuple[str, ...]
    keywords: dict[str, str]


def whole(least: int, most: float = 2**63 - 1) -> Callable[[str], int]:
    """A reader of whole numbers, which may be written as 8,932,664 or 1e6."""

    def read(text: str) -> int:
        digits = text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text
        value = _decimal(digits)
        if value is None or not least <= value <= most or value != int(value):
            span = f"from {least} to {most}" if value and value > most else f"{least} or more"
            raise ArgumentTypeError(f"give a whole number, {span}, not {text!r:.60}")
        return int(value)

    return read


def real(text: str) -> float:
    if (value := _decimal(text)) is None:
        raise ArgumentTypeError(f"{text!r:.60} is not a finite number")
    return float(value)


def positive(text: str) -> float:
    if (value := real(text)) <= 0:
        raise ArgumentTypeError(f"give a number above 0, not {text!r:.60}")
    return value


def penalty(text: str) -> float | str:
    """A number, or `cv`."""
    if text.strip().lower() == "cv":
        return "cv"
    if (value := _decimal(text)) is None:
        raise ArgumentTypeError(f"{text!r:.60} is not a finite number, nor cv")
    return float(value)


def pair(text: str, example: str = "NAME=VALUE") -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals and value.strip()):
        raise ArgumentTypeError(f"write it as {example}, not {text!r:.60}")
    return name.strip(), value.strip()


def numbers(text: str) -> list[tuple[str, float]]:
    """`S=762,I=1`."""
    pairs = [pair(part, "NAME=NUMBER,NAME=NUMBER") for part in text.split(",")]
    return [(name, real(value)) for name, value in pairs]


def start_entries(text: str) -> list[tuple[str, float | str | Call]]:
    """`S=762,I=1`, or with laws and expressions, `I=Poisson(i0),S=N-I`."""
    entries: list[tuple[str, float | str | Call]] = []
    if (parts := _outside_brackets(text)) is None:
        raise ArgumentTypeError(f"the brackets do not match in {text!r:.60}")
    for part in parts:
        name, value = pair(part, "NAME=NUMBER,NAME=NUMBER")
        if re.fullmatch(r"[A-Z]\w*\s*\(.*\)|(?i:poisson|\w*binomial)\s*\(.*\)", value, re.DOTALL):
            entries.append((name, call(value)))
        elif re.search(r"[A-Za-z]", value) and not _is_float(value):
            entries.append((name, value))
        else:
            entries.append((name, real(value)))
    return entries


def named_call(text: str) -> tuple[str, Call]:
    """`in_bed=Poisson(I)`."""
    name, value = pair(text, "NAME=Kind(arguments)")
    return name, call(value)


def call(text: str) -> Call:
    found = re.fullmatch(r"([A-Za-z][\w-]*)\s*\((.*)\)", text.strip(), re.DOTALL)
    if not found or (parts := _outside_brackets(found[2])) is None:
        raise ArgumentTypeError(f"write it as Kind(arguments), not {text!r:.60}")
    arguments, keywords = [], {}
    for part in parts if found[2].strip() else ():
        keyword = re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", part, re.DOTALL)
        value = (keyword[2] if keyword else part).strip().strip("'\"")
        if not value or (keyword[1] in keywords if keyword else keywords):
            raise ArgumentTypeError(f"an argument is empty, repeated or misplaced in {text!r:.60}")
        if keyword:
            keywords[keyword[1]] = value
        else:
            arguments.append(value)
    return Call(found[1], tuple(arguments), keywords)


def breaks(text: str) -> tuple[str | None, list[str]]:
    """`2020-04-01,2020-05-01` for all parameters, or `beta=2020-04-01` for one."""
    name, points = pair(text, "NAME=DATE,DATE") if "=" in text else (None, text)
    return name, [point.strip() for point in points.split(",")]


def times(text: str) -> list[float]:
    """`1,4,10`, or `FIRST:LAST` or `FIRST:LAST:STEP` with both ends included."""
    if ":" not in text:
        found = [real(part) for part in text.split(",")]
    else:
        parts = [_decimal(part) for part in text.split(":")]
        known = [part for part in parts if part is not None]
        first, last, step = [*known, *[decimal.Decimal(1)] * 3][:3]
        if len(known) != len(parts) or len(parts) > 3 or float(step) <= 0 or last < first:
            raise ArgumentTypeError(f"write FIRST:LAST:STEP as in 0:10:0.5, not {text!r:.60}")
        if (last - first) / step >= MAX_TIMES:
            raise ArgumentTypeError(f"the limit is {MAX_TIMES:,} times. Take a larger step")
        found = [float(first + n * step) for n in range(int((last - first) / step) + 1)]
    if found != sorted(set(found)):
        raise ArgumentTypeError("the times must increase")
    return found


def merged(pairs: Iterable[tuple[Any, Any]] | None, flag: str) -> dict[Any, Any]:
    """The pairs of an option that may be repeated."""
    result = {}
    for name, value in pairs or ():
        if name in result:
            raise ModelError(f"{flag} gives {name or 'a list'} twice. Keep one.")
        result[name] = value
    return result


def _outside_brackets(text: str) -> list[str] | None:
    """The parts between commas that no bracket encloses. None if the brackets do not match."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter == "(") - (letter == ")")
        if depth < 0:
            break
        if letter == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return None if depth else parts


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _decimal(text: str) -> decimal.Decimal | None:
    try:
        value = decimal.Decimal(text)
        return value if math.isfinite(value) else None
    except (decimal.InvalidOperation, ValueError):
        return None
