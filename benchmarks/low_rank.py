"""The low-rank method: its targets, and the time against the events of one tumour.

The peers `mhn` and `fastmhn` run in the interpreter TENSIR_MHN_PYTHON, as in `mutual_hazard.py`.
"""

import json
import os
import subprocess
import time
from typing import Any

import jax
import numpy as np
from scipy.linalg import expm

import tensir_jax as tj
from benchmarks.harness import Row, Skipped, timed
from benchmarks.many_variables import blocks, cohort, spin_chain, two_rows

_MHN_EVENTS = 20
"""`mhn` takes minutes and gigabytes beyond this."""
_PEER = """
import json, sys, time
import numpy as np

name, theta, table = json.load(sys.stdin)
theta, table = np.array(theta), np.array(table, np.int32)
if name == "mhn":
    from mhn.training import likelihood_cmhn, state_containers
    states = state_containers.StateContainer(table)
    run = lambda: likelihood_cmhn.cpu_gradient_and_score(theta, states)
else:
    from fastmhn.approx import approx_gradient_and_score
    run = lambda: approx_gradient_and_score(theta, table, max_cluster_size=10)
runs = []
while len(runs) < 5 and sum(runs) < 2:
    began = time.perf_counter()
    value = run()[1]
    runs.append(time.perf_counter() - began)
print(json.dumps({"seconds": min(runs), "value": float(value)}))
"""


def _measured(loglik: Any, params: Any) -> Row:
    """The time of a value and its gradient in all parameters, as `fit` takes them, once tuned."""
    params, cpu = jax.device_get(params), []

    def both() -> float:
        # The low-rank method remembers its last result, so each call moves the parameters.
        moved = jax.tree.map(lambda x: x * (1 + 1e-13 * len(cpu)), params)
        began = time.process_time()
        solution = loglik.evaluate(moved, gradient=True)[0]
        cpu.append(time.process_time() - began)
        return float(solution.pointwise.sum())

    began = time.perf_counter()
    both()
    first = time.perf_counter() - began
    row, value = timed(both, compiled=False)
    return row | {"compile": first, "cpu_seconds": min(cpu), "value": value}


def spins(count: int) -> Row:
    """A chain of spins at rank 4, with the same error allowed for each spin."""
    model, rng = tj.models.glauber(count), np.random.default_rng(0)
    start = rng.integers(0, 2, count)
    data = two_rows(model, start, start ^ (rng.random(count) < 0.35), 2.0)
    loglik = tj.likelihood(model, data, method="low-rank", atol=1e-4 * count, max_rank=4)
    return _measured(loglik, spin_chain(0.6 + 0.3 * jax.numpy.sin(np.arange(count))))


def tumour(contender: str, events: int, age: float | None = None) -> Row:
    """One tumour of the 100 events in `blocks`. With 40 events it is that of the tests."""
    present = np.array([[20 * b + i for i in (*range(9), 13)] for b in range(4)]).ravel()[:events]
    theta, table = blocks(), np.isin(np.arange(100), present)[None]
    if contender in ("mhn", "fastmhn"):
        row = _peer(contender, theta, table)
    else:
        exact = "lattice" if age is None else "uniformization"
        method = "low-rank" if contender == "low rank" else exact
        try:
            loglik = tj.likelihood(tj.models.mutual_hazard(100), table, times=age, method=method)
        except tj.LimitError:
            raise Skipped("past the memory limit") from None
        row = _measured(loglik, {"theta": theta})
    return row | {"error": abs(row["value"] - _by_blocks(theta, table[0], age))}


def _by_blocks(theta: np.ndarray, row: np.ndarray, age: float | None) -> float:
    """The true value. At a known age the blocks are independent, and each is a small chain."""
    ages = np.arange(1, 241) / 20 if age is None else np.array([age])
    logs = np.log(ages[0]) - ages if age is None else np.zeros(1)
    for block in np.arange(len(row)).reshape(-1, 10):
        present = block[row[block]]
        states = np.arange(2 ** len(present))
        has = (states[:, None] >> np.arange(len(present))[None]) & 1
        rates = np.exp(np.diag(theta)[block][None] + has @ theta[np.ix_(block, present)].T)
        rates[:, row[block]] *= 1 - has
        Q = np.diag(-rates.sum(axis=1))
        for bit, rate in enumerate(rates[:, row[block]].T):
            Q[states ^ (1 << bit), states] = rate
        step, p = expm(ages[0] * Q), 1.0 * (states == 0)
        logs = logs + np.log([(p := step @ p)[-1] for _ in ages])
    return float(np.logaddexp.reduce(logs))


def _peer(name: str, theta: np.ndarray, table: np.ndarray) -> Row:
    if not (python := os.environ.get("TENSIR_MHN_PYTHON")):
        raise Skipped("TENSIR_MHN_PYTHON is not set")
    if name == "mhn" and table.sum() > _MHN_EVENTS:
        raise Skipped("too slow")
    job = json.dumps([name, theta.tolist(), table.tolist()])
    done = subprocess.run([python, "-c", _PEER], input=job, capture_output=True, text=True)
    if done.returncode:
        raise Skipped(done.stderr.strip().splitlines()[-1][:100])
    return json.loads(done.stdout.splitlines()[-1])


def cohort_fit(l1: float = 4.0, atol: float = 0.1) -> Row:
    """The lasso on 1,000 tumours over 100 events, from a cold start."""
    theta, table, ages = cohort()
    began, cpu = time.perf_counter(), time.process_time()
    loglik = tj.likelihood(tj.models.mutual_hazard(len(theta)), table, times=ages, atol=atol)
    best = tj.fit(loglik, l1=l1, stderr=False)
    true, found = (x * (1 - np.eye(len(x))) for x in (theta, best.params["theta"]))
    return {
        "seconds": time.perf_counter() - began,
        "cpu_seconds": time.process_time() - cpu,
        "converged": best.converged,
        "true": int(np.count_nonzero(true)),
        "found": int(np.sum(true * found > 0)),
        "reversed": int(np.sum((true == 0) & (true.T * found > 0))),
        "false": int(np.sum((true == 0) & (true.T * found <= 0) & (found != 0))),
        "false above 0.3": int(np.sum((true == 0) & (true.T * found <= 0) & (abs(found) > 0.3))),
    }
