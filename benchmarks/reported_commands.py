"""The command line on reported cases: whole posteriors, each from an empty compilation cache."""

import resource
import sys

from benchmarks.harness import Row, Skipped

AUTUMN = "--population 8932664 --columns cases --from 2020-10-01 --to 2020-11-10 --fix alpha=0.1"
TARGETS = {"Austria's autumn": 8, "consett": 25, "boarding-school --atol 0.15": 3}
"""In units of U."""


def posterior(name: str) -> Row:
    """One job. In a process of its own, the command is the only child, so the peak is its own."""
    from benchmarks.problems import AUSTRIA_FILE
    from benchmarks.suites import command

    words = name.split()
    if name == "Austria's autumn":
        if not AUSTRIA_FILE.exists():
            raise Skipped("the Austrian counts are missing")
        words = [str(AUSTRIA_FILE), *AUTUMN.split()]
    row = command("fit", *words)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return row | {
        "problem": f"fit {name}",
        "peak_bytes": peak * (1 if sys.platform == "darwin" else 1024),
    }
