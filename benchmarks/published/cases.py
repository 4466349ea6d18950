"""The cases of `published.json`, and what all contenders share."""

from typing import Any

import numpy as np

from benchmarks.harness import Row, Skipped
from benchmarks.problems import SHARED
from tests import published

NAMES = tuple(name for name, case in published.CASES.items() if not case.get("noise"))
ATOL = 0.5
"""For a value, and for the distance below the maximum at which a search has arrived."""
PRIOR_SD = 1.0
"""A positive parameter's prior is log-normal around its rough value, with this sd of the log."""
SAMPLING = {"chains": 4, "draws": 1000, "warmup": 300}
"""The defaults of `tj.sample`."""


def case_of(name: str) -> dict[str, Any]:
    """A case with its `series`, its `held` values, and the rough values of the `free` ones."""
    if name not in NAMES:
        raise Skipped(f"no case {name}, but: {', '.join(NAMES)}")
    case = published.CASES[name]
    if "file" in case and not (SHARED / "data" / "published" / case["file"]).exists():
        raise Skipped(f"no {case['file']}")
    model, series, keywords = published.arguments(name, SHARED)
    held = {name: case["params"][name] for name in case["fixed"]}
    free = {name: x for name, x in case["rough"].items() if name not in held}
    return case | {
        "model": model,
        "series": series,
        "keywords": keywords,
        "held": held,
        "free": free,
    }


def summary(draws: dict[str, Any]) -> Row:
    """Of each parameter's draws. Axes: chain, draw."""
    import arviz  # It is slow to import, and a fit's time must not include that.

    return {
        "ess": min(float(arviz.ess(np.asarray(x))) for x in draws.values()),
        "means": {name: float(np.mean(x)) for name, x in draws.items()},
        "sds": {name: float(np.std(x)) for name, x in draws.items()},
    }
