"""The suites. Each returns its rows, and adds what it finds to the list of targets."""

import dataclasses
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import stats

from benchmarks import cells, large_counts, reported_cases
from benchmarks.harness import Row, isolated

OURS = ("auto", "Laplace", "lattice", "Algorithm 2")
PEERS = (
    "scan, forward mode",
    "scan, reverse mode",
    "scan, checkpoints",
    "dense expm",
    "SciPy expm_multiply",
    "diffrax",
    "matfree",
    "expm-unif",
)
FULL = "full 500 1"
EVENTS, CONTENDERS = (12, 16, 20, 24, 40), ("exact sweep", "mhn", "fastmhn", "low rank")
REPLICATES = 200


@dataclasses.dataclass
class Run:
    """One run of the benchmarks. It remembers measurements, so that suites can share them."""

    timeout: float
    targets: list[Row] = dataclasses.field(default_factory=list)
    _known: dict[Any, Row] = dataclasses.field(default_factory=dict)

    def once(self, job: str, *args: Any, **options: Any) -> Row:
        if (key := (job, args, options.get("cores"))) not in self._known:
            print(f"running {job} {args}", file=sys.stderr, flush=True)
            self._known[key] = isolated(job, *args, **options)
        return self._known[key]

    def measure(self, contender: str, name: str, *, checked: bool = True) -> Row:
        """A contender's row, with its error relative to max(1, |value|)."""
        truth = self.once("contenders:truth", name) if checked else {}
        timeout = self.timeout if contender in PEERS else 900
        smallest = 0.0 if contender not in PEERS else truth.get("smallest", 0.0)
        row = dict(self.once("contenders:measure", contender, name, smallest, timeout=timeout))
        if "result" in row and "result" in truth:
            found, wanted = np.array(row["result"]), np.array(truth["result"])
            row["error"] = float(np.max(np.abs(found - wanted) / np.maximum(1, np.abs(wanted))))
        return {"problem": name, "contender": contender, **row}

    def seconds(self, contender: str, name: str) -> float:
        return _seconds(self.measure(contender, name, checked=False))

    @property
    def unit(self) -> float:
        """U: one value and gradient on the busy day, by Algorithm 2 on the paper's box."""
        return self.seconds("Algorithm 2", "busy day")

    def target(self, measure: str, found: float, sense: str, goal: float) -> None:
        met = found <= goal if sense == "<=" else found >= goal
        self.targets.append(
            {"measure": measure, "found": found, "target": f"{sense} {goal:g}", "met": bool(met)}
        )


def _seconds(row: Row) -> float:
    return row.get("seconds", float("nan"))


def routes(run: Run) -> list[Row]:
    """Our routes against U."""
    auto, November = (
        run.seconds("auto", "busy day"),
        run.measure("auto", "November day", checked=False),
    )
    alone = run.once("contenders:measure", "auto", "busy day", 0.0, False)
    run.target("busy day: U / lattice", run.unit / run.seconds("lattice", "busy day"), ">=", 50)
    run.target("busy day: U / auto", run.unit / auto, ">=", 500)
    run.target("busy day: value and gradient / value", auto / _seconds(alone), "<=", 2.5)
    run.target("November day: U / auto", run.unit / _seconds(November), ">=", 5)
    run.target("November day: peak GB", November.get("peak_bytes", np.nan) / 1e9, "<=", 1)
    return [*(run.measure(route, "busy day") for route in OURS), November]


def peers(run: Run) -> list[Row]:
    """Every contender on four problems."""
    rows = [run.measure(c, name) for name in ("Eyam", "July day", "busy day") for c in OURS + PEERS]
    ours, *others = (run.measure(c, FULL) for c in ("Algorithm 2", *PEERS))
    best = min(row.get("seconds", row.get("timeout", np.inf)) for row in others)
    run.target("N = 500: best other / Algorithm 2", best / _seconds(ours), ">=", 1)
    longer = run.measure("Algorithm 2", "full 500 4")
    run.target(
        "N = 500: memory at t = 4 / at t = 1", longer["peak_bytes"] / ours["peak_bytes"], "<=", 1.05
    )
    return [*rows, ours, *others, longer]


def scaling(run: Run) -> list[Row]:
    """The cost of one day against its number of events."""
    largest = {"auto": 8192, "lattice": 1024, "Algorithm 2": 1024, "dense expm": 16}
    largest |= {"saddle point": 10**7, "scan, forward mode": 128, "SciPy expm_multiply": 128}
    return [
        run.measure(contender, f"events {events}", checked=contender in PEERS) | {"events": events}
        for contender, most in largest.items()
        for events in (16, 128, 1024, 8192, 10**5, 10**7)
        if events <= most
    ]


def command(*words: str) -> Row:
    """The command line, start to finish, with an empty compilation cache."""
    print("running tensir-jax", *words, file=sys.stderr, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        done = subprocess.run(
            [
                sys.executable,
                "-m",
                "tensir_jax",
                *(w.replace("{out}", folder) for w in words),
                "--json",
            ],
            env={**os.environ, "TENSIR_CACHE_DIR": f"{folder}/cache"},
            capture_output=True,
            text=True,
        )
        seconds = time.perf_counter() - began
    row = {
        "problem": " ".join(word for word in words[:2] if word[0] != "-"),
        "contender": "command line",
    }
    if done.returncode:
        return row | {"skipped": f"failed: {done.stderr.strip().splitlines()[-1]}"}
    rates = [
        x for window in json.loads(done.stdout)["windows"] for x in window["posterior"].values()
    ]
    return row | {"seconds": seconds, "ess": min(rate["ess_bulk"] for rate in rates)}


def _script(module: str, problem: str) -> Row:
    """A user's program, start to finish. It prints its lowest effective sample size."""
    print("running", problem, file=sys.stderr, flush=True)
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", f"benchmarks.{module}"],
        env={**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"},
        capture_output=True,
        text=True,
    )
    seconds, row = time.perf_counter() - began, {"problem": problem, "contender": "tj.sample"}
    if done.returncode:
        return row | {"skipped": f"failed: {done.stderr.strip().splitlines()[-1]}"}
    return row | {"seconds": seconds, "ess": float(done.stdout)}


def commands(run: Run) -> list[Row]:
    """Whole posteriors."""
    from benchmarks.problems import AUSTRIA_FILE

    data = ("--data", str(AUSTRIA_FILE)) if AUSTRIA_FILE.exists() else ()
    eyam = command("fit", "eyam")
    study = command("reproduce", "--only", "study", "--out", "{out}/study", *data)
    school = command("fit", "boarding-school")
    run.target("fit eyam, cold / U", _seconds(eyam) / run.unit, "<=", 2)
    run.target("six months, cold / U", _seconds(study) / run.unit, "<=", 9)
    run.target("six months: lowest bulk ESS", study.get("ess", np.nan), ">=", 1000)
    run.target("fit boarding-school, cold / U", _seconds(school) / run.unit, "<=", 9)
    plateau = _script("plateau", "immigration and death, default priors")
    run.target("sample with a plateau, cold / U", _seconds(plateau) / run.unit, "<=", 3)
    return [eyam, study, school, plateau]


def reported(run: Run) -> list[Row]:
    return reported_cases.suite(run)


def reported_particles(run: Run) -> list[Row]:
    from benchmarks.reported_particles import suite

    return suite(run)


def reported_commands(run: Run) -> list[Row]:
    """Whole posteriors on the saddle-point filter."""
    from benchmarks.reported_commands import TARGETS

    rows = []
    for name, target in TARGETS.items():
        row = run.once("reported_commands:posterior", name)
        rows.append({"problem": f"fit {name}", "contender": "command line", **row})
        run.target(f"fit {name}, cold / U", _seconds(row) / run.unit, "<=", target)
        run.target(f"fit {name}: peak GB", row.get("peak_bytes", np.nan) / 1e9, "<=", 2)
    return rows


def published(run: Run) -> list[Row]:
    """The models that epidemiologists publish, against particle filters and an ODE."""
    from benchmarks.published.suite import suite

    return suite(run)


def large(run: Run) -> list[Row]:
    """The saddle-point route for exact counts."""
    return large_counts.suite(run, command)


def _pair(run: Run, job: str, name: str, labels: dict[str, Any]) -> list[Row]:
    return [
        {"problem": name, "contender": label, **run.once(job, x)} for label, x in labels.items()
    ]


_MODES = {"value and gradient": True, "value": False}


def networks(run: Run) -> list[Row]:
    """Predators and prey, many parameters, and mutual hazard networks."""
    ways = {"Algorithm 1, full grid": True, "transient": False}
    rows = _pair(run, "networks:predator_prey", "predator-prey, t = 4", ways)
    run.target(
        "predator-prey: full grid / transient", _seconds(rows[0]) / _seconds(rows[1]), ">=", 10
    )
    for job, name in (("hundred_parameters", "10 neurons"), ("hundred_rates", "100 SIR rates")):
        rows += _pair(run, f"networks:{job}", name, _MODES)
        run.target(
            f"{name}: value and gradient / value", _seconds(rows[-2]) / _seconds(rows[-1]), "<=", 6
        )
    for found in run.once("networks:mutual_hazard").get("rows", []):
        name = f"mutual hazards, {found['events']} events"
        rows.append(
            {
                "problem": name,
                "contender": "ours",
                "compile": found["compile_seconds"],
                "seconds": found["seconds"],
            }
        )
        other = (
            {"skipped": found["mhn_skipped"]}
            if "mhn_skipped" in found
            else {"seconds": found["mhn_seconds"], "error": found["gradient_difference"]}
        )
        rows.append({"problem": name, "contender": "mhn", **other})
        if "speedup" in found:
            run.target(f"{name}: mhn / ours", found["speedup"], ">=", 1)
    return rows


def particles(run: Run) -> list[Row]:
    """The exact filter against enough particles for a log-likelihood with an sd of 0.1."""
    rows = _pair(run, "particles:exact", "boarding school", _MODES)
    count = run.once("particles:particles_needed")["particles"]
    for library in ("pypomp", "vectorised"):
        found = run.once("particles:particle_filter", library, count)
        rows.append(
            {"problem": "boarding school", "contender": f"{library}, {count:,} particles", **found}
        )
        ratio = _seconds(found) / _seconds(rows[0])
        run.target(f"boarding school: {library} particles / our value and gradient", ratio, ">=", 1)
    return rows


def devices(run: Run) -> list[Row]:
    """The six Austrian months on one CPU core, and on two CPU devices."""
    one, two = (run.once("networks:six_months", cores=n, devices=n) for n in (1, 2))
    run.target("six months: one core / two devices", _seconds(one) / _seconds(two), ">=", 1.6)
    labelled = {"one core": one, "two devices": two}
    return [{"problem": "six months", "contender": label, **row} for label, row in labelled.items()]


def low_rank(run: Run) -> list[Row]:
    """Tensor trains: their targets, and the time against the events of one tumour."""
    few, many = (run.once("low_rank:spins", count) for count in (50, 200))
    aged = run.once("low_rank:tumour", "low rank", 40, 3.0)
    run.target("50 spins / U", _seconds(few) / run.unit, "<=", 0.1)
    run.target("40 of 100 events, known age / U", _seconds(aged) / run.unit, "<=", 0.5)
    for key in ("seconds", "peak_bytes"):
        run.target(f"200 spins / 50 spins: {key}", many.get(key, np.nan) / few.get(key, 1), "<=", 5)
    named = {"50 spins": few, "200 spins": many, "40 events, known age": aged}
    rows = [{"problem": name, "contender": "low rank", **row} for name, row in named.items()]
    for contender, events in itertools.product(CONTENDERS, EVENTS):
        found = run.once("low_rank:tumour", contender, events)
        rows.append(
            {"problem": f"{events} events", "contender": contender, "events": events} | found
        )
    peaks = [row.get("peak_bytes", np.nan) for row in rows if row["contender"] == "low rank"]
    run.target("low rank: peak GB", np.max(peaks) / 1e9, "<=", 2)
    return rows


def cohort(run: Run) -> list[Row]:
    """The lasso on 1,000 tumours over 100 events, of which 20 need trains."""
    found = run.once("low_rank:cohort_fit", timeout=3600)
    run.target("cohort of 1,000 tumours: minutes", _seconds(found) / 60, "<=", 30)
    counts = ", ".join(f"{found.get(key)} {key}" for key in ("true", "found", "reversed", "false"))
    return [{"problem": "1,000 tumours", "contender": f"couplings: {counts}", **found}]


def calibration(run: Run) -> list[Row]:
    return _calibration(run, "N = 10", REPLICATES)


def large_calibration(run: Run) -> list[Row]:
    return _calibration(run, "N = 100,000", REPLICATES // 2)


def _calibration(run: Run, study: str, replicates: int) -> list[Row]:
    """Simulation-based calibration. Nothing is timed, so the replicates run side by side."""
    shares = np.array_split(np.arange(replicates), min(os.cpu_count() or 1, 8))
    with ThreadPoolExecutor(len(shares)) as pool:
        parts = list(pool.map(lambda x: isolated("calibration:ranks", study, x.tolist()), shares))
    if failed := [part["skipped"] for part in parts if "skipped" in part]:
        raise SystemExit(f"The calibration did not finish: {failed[0]}")
    rows = []
    for name in parts[0]["ranks"]:
        ranks = np.concatenate([part["ranks"][name] for part in parts])
        counts = np.bincount(ranks // 10, minlength=10)
        run.target(f"{study}, ranks of {name}: p-value", stats.chisquare(counts).pvalue, ">=", 0.01)
        histogram = {"histogram": counts.tolist(), "skipped": f"ranks by tenths: {counts}"}
        rows.append({"problem": study, "contender": name, **histogram})
    return rows


def snapshots(run: Run) -> list[Row]:
    """Single cells and stationary laws, against SciPy."""
    return cells.suite(run)


SUITES = {
    f.__name__: f
    for f in (
        routes,
        peers,
        scaling,
        large,
        commands,
        reported,
        reported_particles,
        reported_commands,
        published,
        networks,
        snapshots,
        particles,
        devices,
        calibration,
        large_calibration,
        low_rank,
        cohort,
    )
}
