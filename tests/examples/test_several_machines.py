"""Two processes on loopback, joined by jax.distributed."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from docs.examples import several_machines

pytestmark = pytest.mark.slow

PROGRAM = """
import json, sys, jax
jax.config.update("jax_enable_x64", True)
from docs.examples import several_machines as example
example.connect(*sys.argv[1:])
result, loglik = example.main(), example.likelihood()
params = {"alpha": 3.0, "beta": 5.0}
f = jax.jit(lambda loglik, params: jax.value_and_grad(loglik)(params))
value, gradient = f(loglik, params)
print("RESULT", json.dumps([result, float(value), float(gradient["beta"])]), flush=True)
for _ in range(100_000):
    jax.block_until_ready(f(loglik, params))
"""
STOPS_WITHIN = 60
"""Seconds, as docs/devices.md states for a heartbeat timeout of 20."""


@pytest.mark.parametrize("victim", [0, 1])
def test_two_processes_agree_with_one_and_stop_when_one_dies(victim):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", PROGRAM, address, "2", str(index)],
            cwd=Path(__file__).parents[2],
            stdout=subprocess.PIPE,
            text=True,
        )
        for index in range(2)
    ]
    try:
        lines = [next(x for x in process.stdout if x.startswith("RESULT")) for process in processes]
        processes[victim].kill()
        assert processes[1 - victim].wait(STOPS_WITHIN) != 0
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    solution, slopes = several_machines.likelihood()._evaluate(
        {"alpha": 3.0, "beta": 5.0}, gradient=True
    )
    alone = several_machines.main()
    for line in lines:
        result, *numbers = json.loads(line.removeprefix("RESULT"))
        assert result == pytest.approx(alone, rel=1e-12)
        assert numbers == pytest.approx(
            [solution.pointwise.sum(), float(slopes["beta"])], rel=1e-12
        )
