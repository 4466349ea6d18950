"""The entry point. It imports nothing slow until the arguments are known to be well formed."""

import atexit
import gc
import importlib
import os
import warnings
from collections.abc import Sequence

from tensir_jax.cli import console
from tensir_jax.cli.parser import build_parser
from tensir_jax.errors import TensirError
from tensir_jax.util.messages import say, with_flags

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
"""Imports and tracing make millions of objects that stay. At Python's usual interval, searching
them for garbage takes a twentieth of a short run."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 0, 2 for a refusal, or 130 after Ctrl-C."""
    args = None
    try:
        console.prepare()
        try:
            args = build_parser().parse_args(argv)
        except SystemExit as stop:
            console.write("")
            return int(stop.code or 0)
        if argv is None:
            _tune_process()
        from tensir_jax.cli import runtime

        runtime.configure(getattr(args, "devices", None))
        command = importlib.import_module(f"tensir_jax.cli.{args.command}")
        with warnings.catch_warnings():
            console.route_warnings()
            command.run(args)
    except TensirError as error:
        say(f"Error: {with_flags(error)}")
        return 2
    except MemoryError:
        say("Error: The machine ran out of memory. Ask for a smaller job.")
        return 2
    except BaseException as error:
        if not _is_interrupt(error):
            raise
        advice = ""
        if args is not None and args.command in ("fit", "reproduce"):
            advice = " Run the same command again to resume."
            advice = advice if args.out else " Nothing was saved. With --out DIR a run can resume."
        say(f"Interrupted.{advice}")
        if argv is None:
            # JAX may still be compiling on other threads, which would crash an orderly exit.
            os._exit(130)
        return 130
    return 0


def _tune_process() -> None:
    """For a process that runs nothing but the command. Call it before NumPy is imported."""
    # The matrices are small, and BLAS's idle threads spin on the cores that XLA needs.
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # Python would search every object several more times on its way out.
    atexit.register(gc.freeze)


def _is_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C during an import or inside JAX can arrive wrapped in another error."""
    seen = set()
    while error is not None and id(error) not in seen:
        if isinstance(error, KeyboardInterrupt):
            return True
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return False
