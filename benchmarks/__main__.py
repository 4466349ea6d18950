"""`python -m benchmarks [SUITE ...]` prints tables of time, peak memory and error."""

import argparse
import json
import os
import platform
from pathlib import Path

from benchmarks.figures import FIGURES
from benchmarks.harness import Row
from benchmarks.suites import SUITES, Run


def table(rows: list[Row]) -> str:
    def cell(row: Row, key: str, form: str, unit: float = 1) -> str:
        return format(row[key] / unit, form) if key in row else ""

    lines = ["| problem | contender | seconds | compile | peak MB | error |", "| --- " * 6 + "|"]
    for row in rows:
        seconds = row.get("skipped") or cell(row, "seconds", ".3g")
        rest = (
            cell(row, "compile", ".1f"),
            cell(row, "peak_bytes", ".0f", 1e6),
            cell(row, "error", ".0e"),
        )
        lines.append("| " + " | ".join([row["problem"], row["contender"], seconds, *rest]) + " |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("--timeout", type=float, default=60, help="seconds that a peer may take")
    args = parser.parse_args()
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"unknown suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    args.out.mkdir(parents=True, exist_ok=True)

    run, results = Run(args.timeout), {}
    found = run.once("networks:device")
    print(f"Device: {found['name']} ({found['platform']}). JAX {found['jax']}, ", end="")
    print(f"Python {platform.python_version()}, {os.cpu_count()} CPU cores.")
    for name in args.suites or SUITES:
        results[name] = SUITES[name](run)
        print(f"\n## {name}\n\n{table(results[name])}", flush=True)
        record = {"format": 1, "device": found, "results": results, "targets": run.targets}
        (args.out / "results.json").write_text(json.dumps(record, indent=1))
        if name in FIGURES:
            FIGURES[name](results[name], args.out / f"{name}.png")
    print("\n## targets\n\n| measure | found | target | met |\n" + "| --- " * 4 + "|")
    for row in run.targets:
        met = "yes" if row["met"] else "no"
        print(f"| {row['measure']} | {row['found']:.4g} | {row['target']} | {met} |")


main()
