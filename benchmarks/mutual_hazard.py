"""The mutual hazard likelihood and its gradient, against the PyPI package `mhn`.

`cohort` times a whole analysis: observation rates, with the penalty by five-fold cross-validation.

Run `python -m benchmarks.mutual_hazard`. `mhn` needs NumPy 1, so it has its own environment:
set TENSIR_MHN_PYTHON to that environment's interpreter. Without it, only tensir-jax is timed.
"""

import json
import os
import subprocess
import time
from typing import Any

import jax
import numpy as np

import tensir_jax as tj
from benchmarks.harness import Skipped
from benchmarks.problems import SHARED

SAMPLES = 500

# `mhn` gives the mean over the samples. It has a route on each sample's sub-space, which its
# optimizer uses, and one on the full space. Both are timed, and the faster one counts.
_MHN = """
import json, sys, time
import numpy as np
from mhn.full_state_space import Likelihood as full
from mhn.training import likelihood_cmhn, likelihood_omhn, state_containers

job = json.load(sys.stdin)
theta, table = np.array(job["theta"]), np.array(job["table"], np.int32)
states = state_containers.StateContainer(table)
model = likelihood_omhn if len(theta) > table.shape[1] else likelihood_cmhn
routes = {"restricted": lambda: model.cpu_gradient_and_score(theta, states)}
gradient, score = routes["restricted"]()
if job["repeats"] and len(theta) <= 20:
    shares = np.bincount(table @ (1 << np.arange(len(theta))), minlength=2 ** len(theta))
    shares, law = shares / len(table), np.zeros(len(shares))
    routes["full"] = lambda: (full.score(theta, shares, law), full.grad(theta, shares, law))
seconds = {}
for name, route in routes.items():
    runs = seconds[name] = []
    while len(runs) < job["repeats"] and sum(wall for wall, _ in runs) < 2:
        wall, cpu = time.perf_counter(), time.process_time()
        route()
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
gradient = (len(table) * np.asarray(gradient)).tolist()
print(json.dumps({"value": len(table) * score, "gradient": gradient, "seconds": seconds}))
"""

# The penalty is on the mean over the samples there. Its time leaves out its imports.
_MHN_FIT = """
import json, sys, time
import numpy as np
from mhn.optimizers import oMHNOptimizer

job = json.load(sys.stdin)
table, optimizer = np.array(job["table"], np.int32), oMHNOptimizer()
optimizer.load_data_matrix(table)
np.random.seed(0)
began = time.process_time()
penalty = optimizer.lambda_from_cv(nfolds=5) if job["l1"] == "cv" else job["l1"] / len(table)
matrix = optimizer.train(lam=penalty, round_result=False).log_theta.tolist()
seconds = time.process_time() - began
print(json.dumps({"l1": penalty * len(table), "matrix": matrix, "cpu_seconds": seconds}))
"""


def simulated(events: int, samples: int = SAMPLES, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A sparse theta, and tumours seen at an Exp(1) time, with about a fifth of the events each."""
    rng = np.random.default_rng(seed)
    theta = rng.normal(0, 0.8, (events, events)) * (rng.random((events, events)) < 0.25)
    np.fill_diagonal(theta, rng.normal(-1.7, 0.7, events))
    table = np.zeros((samples, events), np.int32)
    for row in table:
        while True:
            rates = np.append((1 - row) * np.exp(np.diag(theta) + theta @ row), 1.0)
            if (event := rng.choice(events + 1, p=rates / rates.sum())) == events:
                break
            row[event] = 1
    return theta, table


def with_mhn(python: str, theta: np.ndarray, table: np.ndarray, repeats: int = 0) -> dict[str, Any]:
    """The summed log-likelihood and gradient from `mhn`, and each route's (wall, CPU) seconds.

    A row more than the events holds the observation rates.
    """
    return _ask(python, _MHN, theta=theta.tolist(), table=table.tolist(), repeats=repeats)


def fitted_by_mhn(python: str, table: np.ndarray, l1: float | str) -> dict[str, Any]:
    """The matrix with the observation rates as its last row, the penalty, and the CPU seconds."""
    return _ask(python, _MHN_FIT, table=table.tolist(), l1=l1)


def _ask(python: str, program: str, **job: Any) -> dict[str, Any]:
    command = [python, "-c", program]
    done = subprocess.run(command, input=json.dumps(job), capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"mhn failed under {python}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def run(repeats: int = 20) -> list[dict[str, Any]]:
    """One row for each size. Times are medians for one value and gradient, in seconds."""
    with jax.enable_x64(True):
        return [_row(events, repeats) for events in (12, 20)]


def cohort() -> dict[str, Any]:
    """The 3,662 lung tumours. The time includes planning and compiling."""
    if not (path := SHARED / "data" / "tumours" / "LUAD_n12.csv").exists():
        raise Skipped("../shared is absent")
    table = np.loadtxt(path, np.int32, delimiter=",", skiprows=1)
    wall, began = time.perf_counter(), time.process_time()
    model = tj.models.mutual_hazard(table.shape[1], observation=True)
    best = tj.fit(tj.likelihood(model, table), l1="cv", stderr=False, progress=False)
    row = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - began}
    row["l1"] = best.l1
    if not (python := os.environ.get("TENSIR_MHN_PYTHON")):
        return row | {"mhn_skipped": "TENSIR_MHN_PYTHON is not set"}
    own_choice, same = (fitted_by_mhn(python, table, l1) for l1 in ("cv", best.l1))
    matrix = np.vstack([best.params["theta"], best.params["omega"]])
    return row | {
        "mhn_cpu_seconds": own_choice["cpu_seconds"],
        "mhn_l1": own_choice["l1"],
        "matrix_difference": float(np.abs(matrix - same["matrix"]).max()),
    }


def _row(events: int, repeats: int) -> dict[str, Any]:
    theta, table = simulated(events)
    params = jax.device_put({"theta": theta})
    began = time.perf_counter()
    loglik = tj.likelihood(tj.models.mutual_hazard(events), table)
    planned = time.perf_counter()
    both = jax.jit(jax.value_and_grad(lambda params, loglik: loglik(params)))
    value, gradient = jax.block_until_ready(both(params, loglik))
    compiled = time.perf_counter()
    runs = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        jax.block_until_ready(both(params, loglik))
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    seconds, cpu_seconds = np.median(runs, axis=0).tolist()
    row = {
        "events": events,
        "samples": len(table),
        "mean_mutations": float(table.sum(axis=1).mean()),
        "most_mutations": int(table.sum(axis=1).max()),
        "device": jax.devices()[0].device_kind,
        "plan_seconds": planned - began,
        "compile_seconds": compiled - planned,
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
    }
    if not (python := os.environ.get("TENSIR_MHN_PYTHON")):
        return row | {"mhn_skipped": "TENSIR_MHN_PYTHON is not set"}
    other = with_mhn(python, theta, table, repeats)
    medians = {name: np.median(runs, axis=0).tolist() for name, runs in other["seconds"].items()}
    route = min(medians, key=medians.__getitem__)
    return row | {
        "mhn_route": route,
        "mhn_seconds": medians[route][0],
        "mhn_cpu_seconds": medians[route][1],
        "speedup": medians[route][0] / seconds,
        "value_difference": abs(float(value) - other["value"]),
        "gradient_difference": float(np.abs(gradient["theta"] - np.array(other["gradient"])).max()),
    }


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
