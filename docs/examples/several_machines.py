"""Fit the Eyam plague with its intervals spread over the devices of several processes."""

import json
import sys

import jax

import tensir_jax as tj


def connect(address: str | None = None, processes: str = "1", index: str = "0") -> None:
    """Join the other processes. Under Slurm, JAX finds them itself."""
    jax.config.update("jax_enable_compilation_cache", False)  # It can hang CPU processes.
    if address is None:
        jax.distributed.initialize(heartbeat_timeout_seconds=20)
    else:
        jax.distributed.initialize(
            address,
            int(processes),
            int(index),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            heartbeat_timeout_seconds=20,
        )


def likelihood() -> tj.Likelihood:
    mesh = jax.sharding.Mesh(jax.devices(), "devices")
    return tj.likelihood(tj.models.sir(population=261), tj.datasets.eyam(), mesh=mesh)


def main() -> dict[str, float]:
    best = tj.fit(likelihood())
    return {"loglik": float(best.loglik), **{name: float(x) for name, x in best.params.items()}}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    connect(*sys.argv[1:])
    result = main()
    if jax.process_index() == 0:
        print(json.dumps(result))
