"""Snapshots of many cells and stationary laws, against SciPy, and whole experiments.

SciPy's side uses banded matrices that are built once, the exact Jacobian, boxes no larger than the
accuracy needs, and forward differences, which are the cheapest.
"""

import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import integrate, linalg, optimize, sparse, special
from scipy.sparse.linalg import splu

import tensir_jax as tj
from benchmarks.harness import Row, Skipped, timed
from benchmarks.problems import SHARED
from tests import cells as models

REFERENCE = Path(models.__file__).parent / "data" / "reference" / "cells.json"
GENES, CELLS = 1000, 200
EXPERIMENT = "SS3_c57_UMIs_mESC.csv"
PROBLEMS = {
    "MYC": ("myc_stationary", "MYC_MOCK.txt", ["M"], 3, 130),
    "DUSP1": ("dusp1_time_varying", "DUSP1_Dex_100nM_Rep1_Rep2.csv", {"M": "RNA_nuc"}, 3, 480),
    "STL1": ("stl1_stiff_time_varying", "STL1_0.2M_rep1.csv", ["mRNA"], 4, 220),
}
"""The key of the reference values, the file, its columns, and SciPy's gene states and counts."""
_RTOL, _ATOL, _STEP = 1e-10, 1e-16, 1e-6
"""LSODA's tolerances. Looser ones are less accurate than ours, and spoil the differences."""


def _shared(file: str) -> Path:
    if not (path := SHARED / "data" / "cells" / file).exists():
        raise Skipped("../shared is absent")
    return path


def _problem(name: str) -> tuple[dict[str, Any], tj.Snapshots]:
    key, file, columns, *_ = PROBLEMS[name]
    path = _shared(file)
    return json.loads(REFERENCE.read_text())[key], tj.read_snapshots(
        path, columns=columns, quiet=True
    )


def ours(name: str, copies: int = 1) -> Row:
    """Value and gradient. With `copies`, as many times the cells are drawn from the data."""
    known, data = _problem(name)
    if copies > 1:
        rows = np.random.default_rng(0).integers(len(data), size=copies * len(data))
        data = tj.Snapshots(data.times[rows], {n: data[n][rows] for n in data.names})
    model = {"MYC": lambda: tj.models.telegraph(2), "DUSP1": models.dusp1, "STL1": models.stl1}[
        name
    ]
    params = models.as_telegraph(known["params"]) if name == "MYC" else known["params"]
    params = {key: np.float64(x) for key, x in params.items()}
    loglik = tj.likelihood(model(), data, start="stationary")
    run = jax.value_and_grad(lambda params, loglik: loglik(params))
    row, (value, _) = timed(run, jax.device_put(params), loglik)
    return row | ({"error": abs(value.item() / known["loglik"] - 1)} if copies == 1 else {})


def _switching(
    name: str, p: dict[str, float]
) -> tuple[Any, Any, Callable[[float], float], Any, float]:
    """The gene's fixed and driven switches, the signal, the transcription rates and the decay."""
    if name == "STL1":

        def signal(t: float) -> float:
            x = -np.expm1(-p["r1"] * (t - p["t0"])) * np.exp(-p["r2"] * (t - p["t0"]))
            hog = p["A"] * (x / (1 + x / p["M"])) ** p["n"] if t > p["t0"] else 0.0
            return max(0.0, p["k21o"] * (1 - p["k21i"] * hog))

        fixed = np.diag([p["k12"], p["k23"], p["k34"]], -1) + np.diag([0, p["k32"], p["k43"]], 1)
        return fixed, np.diag([1.0, 0, 0], 1), signal, [p[f"kr{g}"] for g in "1234"], p["dr"]

    def drive(t: float) -> float:
        if name == "MYC":
            return p["kon"]
        return p["kon"] * (p["a0"] - p["a1"] * np.exp(-p["r1"] * t) * np.expm1(-p["r2"] * t))

    making, decay = (p["ksyn"], p["d"]) if name == "MYC" else (p["kr"], p["gr"])
    return (
        np.diag([1, 2], 1) * p["koff"],
        np.diag([2.0, 1], -1),
        drive,
        making * np.arange(3),
        decay,
    )


def _banded(switches: np.ndarray, making: Any, decay: float, counts: int) -> np.ndarray:
    """The generator in LAPACK's band storage, with the gene's state as the fast index."""
    n = len(switches)
    band = np.zeros((2 * n + 1, counts, n))
    for to, start in zip(*np.nonzero(switches), strict=True):
        band[n + to - start, :, start] = switches[to, start]
    band[0], band[-1, :-1] = decay * np.arange(counts)[:, None], making
    band[n] = -band.sum(axis=0)
    return band.reshape(2 * n + 1, -1)


def _scipy_loglik(name: str, p: dict[str, float], times: np.ndarray, cells: np.ndarray) -> float:
    (fixed, driven, signal, making, decay), (n, counts) = _switching(name, p), PROBLEMS[name][3:]
    A, B = _banded(fixed, making, decay, counts), _banded(driven, 0.0, 0.0, counts)
    Q = A + signal(0.0) * B
    # With the first probability set to 1, the other equations fix the rest.
    first = np.zeros(n * counts - 1)
    first[:n] = -Q[n + 1 :, 0]
    laws = np.append(1.0, linalg.solve_banded((n, n), Q[:, 1:], first, check_finite=False))
    laws = laws[None] / laws.sum()
    if len(times) > 1:
        offsets, shape = np.arange(n, -n - 1, -1), (n * counts,) * 2
        a, b = (sparse.dia_array((x[x.any(1)], offsets[x.any(1)]), shape) for x in (A, B))
        laws = integrate.odeint(
            lambda y, t: a @ y + signal(t) * (b @ y),
            laws[0],
            times,
            Dfun=lambda _, t: A + signal(t) * B,
            ml=n,
            mu=n,
            rtol=_RTOL,
            atol=_ATOL,
            hmax=0.5 if name == "STL1" else 0.0,
            mxstep=10**6,
        )
    marginals = laws.reshape(len(times), counts, n).sum(axis=2)
    return float(cells[cells > 0] @ np.log(marginals[cells > 0]))


def scipy_gradient(name: str) -> Row:
    known, data = _problem(name)
    times, which = np.unique(data.times, return_inverse=True)
    cells, params = np.zeros((len(times), PROBLEMS[name][4])), known["params"]
    np.add.at(cells, (which, data[data.names[0]].astype(int)), data.cells)

    def run() -> list[float]:
        points = [params, *(params | {key: x * (1 + _STEP)} for key, x in params.items())]
        return [_scipy_loglik(name, point, times, cells) for point in points]

    row, values = timed(run, compiled=False)
    return row | {"error": abs(values[0] / known["loglik"] - 1)}


def toggle(by_scipy: bool) -> Row:
    """The stationary mean of U. Ours chooses its box, and SciPy is given the least that will do."""
    model = models.toggle()

    def by_lu() -> float:
        U, V = np.indices((111, 56)).reshape(2, -1).astype(float)
        rates = [50 / (1 + V**2.5) * (U < 110), U, 16 / (1 + U) * (V < 55), V]
        Q = sparse.dia_array(([*rates, -sum(rates)], [-56, 56, -1, 1, 0]), (len(U),) * 2).tocsc()
        p = np.append(1.0, splu(Q[1:, 1:]).solve(-Q[1:, [0]].toarray()[:, 0]))
        return p @ U / p.sum()

    run = by_lu if by_scipy else lambda: tj.stationary(model).mean("U")[0].item()
    began = time.perf_counter()
    run()
    first = time.perf_counter() - began
    row, mean = timed(run, compiled=False)
    return row | {"compile": first - row["seconds"], "error": abs(mean / 11.630775955119345 - 1)}


def genes(count: int = GENES) -> Row:
    """Each gene is simulated from the telegraph model's beta-Poisson law, planned and fitted."""
    rng, model = np.random.default_rng(0), tj.models.telegraph()
    k_on, k_off, k_m = np.exp(
        rng.uniform(np.log([0.3, 0.5, 10]), np.log([3, 5, 100]), (count, 3))
    ).T
    counts = rng.poisson(k_m[:, None] * rng.beta(k_on[:, None], k_off[:, None], (count, CELLS)))
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.TensirWarning)
        each = (tj.likelihood(model, tj.Snapshots(0, {"M": x}), start="stationary") for x in counts)
        fits = [tj.fit(loglik, fixed={"d_m": 1.0}, progress=False) for loglik in each]
    seconds = time.perf_counter() - began
    bursty = sum("instant bursts" in "".join(fit.warnings) for fit in fits)
    return {"seconds": seconds, "converged": sum(fit.converged for fit in fits), "bursty": bursty}


def experiment(genes: int | None = None) -> Row:
    """Both models for the genes of a real experiment, or for some, with reading and compiling."""
    began, cpu = time.perf_counter(), time.process_time()
    names = None if genes is None else spread_out(genes).index.tolist()
    table = tj.fit_genes(_shared(EXPERIMENT), genes=names, progress=False)
    seconds = {"seconds": time.perf_counter() - began, "cpu_seconds": time.process_time() - cpu}
    return seconds | {"genes": len(table), "fitted": int((table["model"] != "").sum())}


def spread_out(genes: int) -> pd.DataFrame:
    """So many of the experiment's genes that have a count, from all over its file."""
    table = pd.read_csv(_shared(EXPERIMENT), index_col=0)
    table = table[table.max(axis=1) > 0]
    return table.iloc[np.linspace(0, len(table) - 1, genes).astype(int)]


def beta_poisson(counts: np.ndarray, k_on: float, k_off: float, k_m: float) -> float:
    """The log-likelihood from Kummer's series, whose terms are all positive."""
    values, cells = np.unique(counts, return_counts=True)
    n, j = values[:, None], np.arange(int(k_m + 10 * np.sqrt(k_m) + 40))[None]
    # P(n) is the sum over j of Poisson(n + j) times the beta-binomial probability of n in n + j.
    terms = (n + j) * np.log(k_m) - k_m - special.gammaln(n + 1) - special.gammaln(j + 1)
    terms += special.betaln(k_on + n, k_off + j) - special.betaln(k_on, k_off)
    return float(cells @ special.logsumexp(terms, axis=1))


def scipy_maximum(counts: np.ndarray) -> float:
    """By L-BFGS-B on the logarithms of the rates, each kept between 0.001 and 1,000."""
    first, bounds = np.log([1, 2, 3 * counts.mean()]), [np.log([1e-3, 1e3])] * 3
    return -optimize.minimize(lambda x: -beta_poisson(counts, *np.exp(x)), first, bounds=bounds).fun


def nascent(gene: str = "Syt1") -> Row:
    """One gene's unspliced and spliced counts, read and fitted, with compiling."""
    began, cpu = time.perf_counter(), time.process_time()
    cells = tj.read_snapshots(_shared("dentategyrus_100obs.h5ad"), gene=gene, quiet=True)
    loglik = tj.likelihood(tj.models.bursty(nascent=True), cells, start="stationary")
    best = tj.fit(loglik, fixed={"d_m": 1.0}, progress=False)
    seconds = {"seconds": time.perf_counter() - began, "cpu_seconds": time.process_time() - cpu}
    return seconds | {"loglik": float(best.loglik), "converged": best.converged}


def suite(run: Any) -> list[Row]:
    rows = []

    def seconds(problem: str, contender: str, job: str, *args: Any) -> float:
        rows.append({"problem": problem, "contender": contender, **run.once(f"cells:{job}", *args)})
        return rows[-1].get("seconds", float("nan"))

    own = {}
    for name, peer, goal in (
        ("MYC", "banded solve", 1),
        ("DUSP1", "LSODA", 3),
        ("STL1", "LSODA", 3),
    ):
        own[name] = seconds(name, "tensir-jax", "ours", name)
        theirs = seconds(name, f"SciPy {peer}, differences", "scipy_gradient", name)
        run.target(f"{name}, value and gradient: SciPy over ours", theirs / own[name], ">=", goal)
    more = seconds("DUSP1, ten times the cells", "tensir-jax", "ours", "DUSP1", 10)
    run.target("ten times the cells: time, over that of DUSP1", more / own["DUSP1"], "<=", 2)
    ratio = seconds("toggle switch", "tensir-jax", "toggle", False)
    ratio /= seconds("toggle switch", "SciPy sparse LU", "toggle", True)
    run.target("the toggle switch's stationary law: ours over SciPy", ratio, "<=", 3)
    fitted = seconds(f"{GENES:,} genes, with compiling", "tensir-jax", "genes")
    run.target(f"{GENES:,} genes of {CELLS} cells, fitted, in U", fitted / run.unit, "<=", 5)
    whole = seconds("all genes of an experiment, with compiling", "tensir-jax", "experiment")
    run.target("all genes of an experiment, in U", whole / run.unit, "<=", 15)
    both = seconds("nascent and mature counts, with compiling", "tensir-jax", "nascent")
    run.target("one gene's nascent and mature counts, fitted, in U", both / run.unit, "<=", 3)
    lung = run.once("mutual_hazard:cohort")
    rows.append({"problem": "lung cohort, cross-validated", "contender": "tensir-jax", **lung})
    if "mhn_cpu_seconds" in lung:
        ratio = lung["mhn_cpu_seconds"] / lung["cpu_seconds"]
        run.target("lung cohort, cross-validated: mhn / ours, in CPU time", ratio, ">=", 1)
    peak = max(row.get("peak_bytes", float("nan")) for row in rows) / 1e9
    run.target("snapshots: peak memory in GB", peak, "<=", 2)
    return rows
