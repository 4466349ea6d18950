import gc
import json
import os
import signal
import threading
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)
# As on the command line: tracing makes many objects that stay, so collect less often.
gc.set_threshold(50_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A run in the background inherits an ignored Ctrl-C, and would pass that on to the command line.
in_main_thread = threading.current_thread() is threading.main_thread()
if in_main_thread and signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

SHARED = Path(__file__).resolve().parents[2] / "shared"
REFERENCE = Path(__file__).parent / "data" / "reference"
MAPS, MOST_MAPS = Path("/proc/self/maps"), 40_000


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Linux allows a process 65,530 memory maps, and each compiled program holds some."""
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


@pytest.fixture(autouse=True)
def short_collections():
    """Hide what earlier tests left in JAX's caches from the garbage collector.

    The check for leaked tracers walks all other objects after a trace. It still finds every leak,
    since no trace is open between tests.
    """
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout, with third-party data that may not be committed."""
    if not SHARED.is_dir():
        if os.environ.get("TENSIR_REQUIRE_SHARED"):
            pytest.fail("../shared is absent, and this run requires it")
        pytest.skip("../shared is absent: it holds third-party data")
    return SHARED


@pytest.fixture(scope="session")
def reference():
    """Values from independent computations, by the name of their file."""
    return lambda name: json.loads((REFERENCE / f"{name}.json").read_text(encoding="utf-8"))
