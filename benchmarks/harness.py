"""Run each contender in its own process, so that none inherits memory or compiled code."""

import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

Row = dict[str, Any]


class Skipped(Exception):
    """A contender cannot take on a problem. The message says why."""


def isolated(job: str, *args: Any, timeout: float = 900, cores: int = 0, devices: int = 1) -> Row:
    """Call "module:function" in a fresh process. `cores` pins it to so many CPU cores."""
    request = json.dumps({"job": job, "args": args, "cores": cores, "devices": devices})
    command = [sys.executable, "-m", "benchmarks.harness", request]
    began = time.perf_counter()
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout)
    except subprocess.TimeoutExpired:
        return {"skipped": f"stopped after {timeout:.0f} s", "timeout": timeout}
    if done.returncode:
        return {"skipped": f"failed: {(done.stderr.strip() or 'killed').splitlines()[-1][:100]}"}
    row = json.loads(done.stdout.splitlines()[-1])
    return {"process_seconds": time.perf_counter() - began, **row}


def clocked(f: Callable[..., Any], *args: Any, **options: Any) -> tuple[Row, Any]:
    """The time of one call, on the wall and on the CPU, and its result."""
    import jax

    wall, cpu = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(f(*args, **options))
    return {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}, result


def median_times(runs: list[Row]) -> Row:
    """Of several calls that were `clocked`, the first of which compiled."""
    medians = {key: statistics.median(run[key] for run in runs[1:]) for key in runs[0]}
    return {"compile": max(runs[0]["seconds"] - medians["seconds"], 0.0), **medians}


def timed(f: Callable[..., Any], *args: Any, compiled: bool = True) -> tuple[Row, Any]:
    """The compile time, the median run time and the result. A run of 10 s is not repeated."""
    import jax

    began = time.perf_counter()
    if compiled:
        f = jax.jit(f).lower(*args).compile()
    compile_seconds, runs, result = time.perf_counter() - began, [], None
    while (len(runs) < 50 and sum(runs) < 2) or (len(runs) < 3 and sum(runs) < 10 * len(runs)):
        began = time.perf_counter()
        result = jax.block_until_ready(f(*args))
        runs.append(time.perf_counter() - began)
    return {"compile": compile_seconds, "seconds": statistics.median(runs)}, result


def _serve(request: Row) -> Row:
    if request["cores"] and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: request["cores"]])
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", request["devices"])
    module, function = request["job"].split(":")
    try:
        row = getattr(importlib.import_module(f"benchmarks.{module}"), function)(*request["args"])
    except importlib.import_module("benchmarks.harness").Skipped as reason:
        return {"skipped": str(reason)}
    except ModuleNotFoundError as missing:
        return {"skipped": f"{missing.name} is not installed"}
    unit = 1 if sys.platform == "darwin" else 1024
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    peak = on_device or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return {"peak_bytes": peak, "process_cpu_seconds": time.process_time(), **row}


if __name__ == "__main__":
    print(json.dumps(_serve(json.loads(sys.argv[1]))))
