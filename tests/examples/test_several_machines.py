"""Two processes on loopback, joined by jax.distributed."""

import contextlib
import json
import socket
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import tensir_jax as tj
from docs.examples import several_machines

pytestmark = pytest.mark.slow

OPENING = """
import json, sys, jax
jax.config.update("jax_enable_x64", True)
import tensir_jax as tj
from docs.examples import several_machines as example
example.connect(*sys.argv[1:])
mesh = jax.sharding.Mesh(jax.devices(), "devices")
def report(*results):
    print("RESULT", json.dumps(results), flush=True)
"""
ENDLESS = """
result, loglik = example.main(), example.likelihood()
params = {"alpha": 3.0, "beta": 5.0}
f = jax.jit(lambda loglik, params: jax.value_and_grad(loglik)(params))
value, gradient = f(loglik, params)
report(result, float(value), float(gradient["beta"]))
for _ in range(100_000):
    jax.block_until_ready(f(loglik, params))
"""
SAMPLE = """
loglik = tj.likelihood(tj.models.sir(261), tj.datasets.eyam())
draws = tj.sample(loglik, jax.random.key(0), mesh=mesh, progress=False)
report(*draws.posterior["alpha"].values[:, -20:].tolist())
"""
REFUSALS = """
def refusal(f, *arguments, **options):
    try:
        f(*arguments, **options)
    except tj.ModelError as error:
        return str(error)
model, params = tj.models.sir(20), {"alpha": 1, "beta": 2}
law = refusal(tj.transient, model, params, start={"S": 19, "I": 1}, times=[1], mesh=mesh)
jax.config.update("jax_enable_compilation_cache", True)
jax.config.update("jax_compilation_cache_dir", "never-used")
report(law, refusal(example.likelihood))
"""
STOPS_WITHIN = 60
"""Seconds, as docs/devices.md states for a heartbeat timeout of 20."""


@contextlib.contextmanager
def two_processes(program):
    """The processes, and what each reported. Any that hang are killed after five minutes."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", OPENING + program, address, "2", str(index)],
            cwd=Path(__file__).parents[2],
            stdout=subprocess.PIPE,
            text=True,
        )
        for index in range(2)
    ]
    watchdog = threading.Timer(300, lambda: [process.kill() for process in processes])
    watchdog.start()
    try:
        lines = [next(x for x in process.stdout if x.startswith("RESULT")) for process in processes]
        yield processes, [json.loads(line.removeprefix("RESULT")) for line in lines]
    finally:
        watchdog.cancel()
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.parametrize("victim", [0, 1])
def test_two_processes_agree_with_one_and_stop_when_one_dies(victim):
    with two_processes(ENDLESS) as (processes, reports):
        processes[victim].kill()
        assert processes[1 - victim].wait(STOPS_WITHIN) != 0
    solution, slopes = several_machines.likelihood().evaluate(
        {"alpha": 3.0, "beta": 5.0}, gradient=True
    )
    alone = several_machines.main()
    for result, *numbers in reports:
        assert result == pytest.approx(alone, rel=1e-12)
        assert numbers == pytest.approx(
            [solution.pointwise.sum(), float(slopes["beta"])], rel=1e-12
        )


def test_two_processes_give_the_draws_of_one():
    loglik = tj.likelihood(tj.models.sir(261), tj.datasets.eyam())
    alone = tj.sample(loglik, jax.random.key(0), progress=False).posterior["alpha"].values
    with two_processes(SAMPLE) as (_, reports):
        np.testing.assert_allclose(reports, [alone[:, -20:]] * 2, rtol=1e-9)


def test_what_would_hang_or_fail_across_processes_is_refused():
    with two_processes(REFUSALS) as (_, reports):
        for law, cache in reports:
            assert "jax.local_devices()" in law
            assert '"jax_enable_compilation_cache", False' in cache
