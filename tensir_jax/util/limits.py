"""The default limits on a job, and the refusal of one that is past them."""

import math
import numbers

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.util.messages import mention

MAX_MEMORY = 4 * 10**9
"""Bytes of working memory."""
MAX_STEPS = 10**7
"""Steps of one uniformization series."""


def require_memory(needed: float, max_memory: float, job: str, remedy: str) -> None:
    """Refuse a job that needs more than `max_memory` bytes. Call it before any allocation."""
    if needed > max_memory:
        sizes = f"about {in_bytes(needed)} of memory, and the limit is {in_bytes(max_memory)}"
        advice = remedy + ", or raise " + mention("max_memory") + "."
        raise LimitError(f"{job} needs {sizes}. " + advice)


def in_bytes(size: float) -> str:
    """A size in words, such as '1.5 GB'."""
    if size > 1e300:
        return "more than 1e+288 TB"
    power = min(int(math.log10(max(size, 1)) // 3), 4)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def require_positive(**options: object) -> None:
    """Refuse a tolerance or a limit that is not a positive number."""
    for name, value in options.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
            raise ModelError(f"{name} must be a positive Python number, not {value!r}.")


def require_count(least: int, **options: object) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    for name, value in options.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
            raise ModelError(f"{name} must be a whole number, {least} or more, not {value!r}.")
