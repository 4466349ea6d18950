"""`python -m benchmarks.published MEASURE [ARGUMENT ...]` prints one measure, as JSON."""

import argparse
import json
from typing import Any

from benchmarks.harness import isolated
from benchmarks.published.suite import MEASURES, TIMEOUT


def _number_or_text(word: str) -> Any:
    try:
        return json.loads(word)
    except ValueError:
        return word


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.published",
        description=__doc__,
        epilog="\n".join(f"{name} {each.arguments}" for name, each in MEASURES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("measure", choices=MEASURES)
    parser.add_argument("arguments", nargs="*", type=_number_or_text)
    parser.add_argument("--timeout", type=float, default=TIMEOUT, help="in seconds")
    args = parser.parse_args()
    measure = MEASURES[args.measure]
    row = isolated(measure.job, *args.arguments, timeout=args.timeout, cores=measure.cores)
    print(json.dumps(row))
    raise SystemExit("skipped" in row)


main()
