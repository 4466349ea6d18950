"""A run's state on disk: one NumPy archive with a JSON header, replaced whole at each save.

The archive's keys are the field names of `RunState` and of the records in it, such as "chains.z".
They are a stored format: a field that is renamed needs a line in `_STORED_AS`.

A checkpoint must belong to the run that resumes it. Hashes cover what can be written down: the
data, the prior, the options and the model's text. A Python function has no text that says what it
does, since it may read closures, globals and files. So the posterior is also computed again at
points where the checkpoint recorded it.
"""

import copy
import hashlib
import itertools
import json
import os
import time
import zipfile
from typing import Any

import jax
import numpy as np

from tensir_jax.errors import StorageError
from tensir_jax.inference.mcmc.driver import STATISTICS, Run, RunState
from tensir_jax.inference.mcmc.estimated import EstimatedRun
from tensir_jax.inference.mcmc.kernel import ChainState
from tensir_jax.inference.optimize.modes import Mode
from tensir_jax.inference.surrogate.nodes import Nodes
from tensir_jax.inference.surrogate.plateau import Plateau
from tensir_jax.inference.surrogate.regression import Regression
from tensir_jax.inference.surrogate.scattered import Scattered
from tensir_jax.inference.surrogate.slabs import Slabs
from tensir_jax.inference.surrogate.spine import Spine
from tensir_jax.inference.surrogate.surrogate import Surrogate
from tensir_jax.status import Status
from tensir_jax.util.files import atomic_path, user_path

FORMAT = "tensir-jax checkpoint"
VERSION = 2
"""Version 1 has no plateaus or slabs, and its hash of the model is not comparable."""
SECONDS_BETWEEN_SAVES = 5.0
"""Often enough to lose little, and seldom enough that writing costs little."""
_STORED_AS = {"value_only": "lean", "failures": "refusals", "pieces": "tables"}
"""The fields whose keys in the archive are not their names."""
_ARRAYS = [x for x in RunState._fields if x not in ("modes", "plateaus", "surrogate", "chains")]
"""The fields of `RunState` that are one array each."""
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile)
"""What reading a damaged or foreign file may raise."""
_ROUNDING = 1e-8
"""The difference that another machine or release may make to a log-density of size 1,000."""
_SURROGATE_SLACK = 100
"""A surrogate that is off by more than this many times its aim describes another likelihood."""
_MOST_ENTRIES = 4
"""The entries whose extreme draws are checked. Each costs two evaluations."""
_REMEDY = "Choose another folder, or delete the file to start afresh."


class Checkpoint:
    """The checkpoint of one run."""

    def __init__(self, folder: str | os.PathLike[str], run: Run) -> None:
        self.path = user_path(folder) / "checkpoint.npz"
        self.run, self.identity = run, _identity(run)
        self._saved_at = -np.inf
        # Find out now, not after the mode and the surrogate, that nothing can be saved.
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except (OSError, ValueError) as error:
            raise StorageError(
                f"Cannot keep checkpoints in {folder}: {getattr(error, 'strerror', error)}. "
                "Name a folder that can be written to."
            ) from error

    def save_if_due(self, state: RunState) -> None:
        if time.monotonic() - self._saved_at >= SECONDS_BETWEEN_SAVES:
            self.save(state)

    def save(self, state: RunState) -> None:
        header = {"format": FORMAT, "version": VERSION, "identity": self.identity}
        arrays = {"header": json.dumps(header), **_as_arrays(state)}
        with atomic_path(self.path, overwrite=True) as scratch:
            np.savez(scratch, **arrays)
        self._saved_at = time.monotonic()

    def is_begun(self) -> bool:
        """Whether the file holds a state of this very run."""
        try:
            return self._load() is not None
        except StorageError:
            return False

    def resume(self) -> RunState | None:
        """The saved state, with the run brought to it, or None if there is none yet."""
        if (state := self._load()) is None:
            return None
        self.run.evaluate.progress.phase("Comparing the checkpoint with the likelihood")
        run = self.run
        if not (run.matches(state) if isinstance(run, EstimatedRun) else _same_density(run, state)):
            raise self._mismatch(["model"])
        return state

    def _load(self) -> RunState | None:
        if not os.path.lexists(self.path):
            return None
        try:
            with zipfile.ZipFile(self.path) as zipped:
                if zipped.testzip() is not None:
                    raise ValueError("an array does not match its checksum")
            with np.load(self.path, allow_pickle=False) as archive:
                self._check(json.loads(str(archive["header"])))
                return _from_arrays(archive)
        except StorageError:
            raise
        except _DAMAGE as error:
            cause = "is damaged, or is not a checkpoint of tensir-jax"
            raise StorageError(f"{self.path} {cause}. {_REMEDY}") from error

    def _check(self, header: dict[str, Any]) -> None:
        if header["format"] != FORMAT:
            raise ValueError("another format")
        if header["version"] > VERSION:
            raise StorageError(
                f"{self.path} has format version {header['version']}, and this tensir-jax reads "
                f"version {VERSION}. Upgrade tensir-jax to resume it."
            )
        other = [name for name, x in self.identity.items() if header["identity"][name] != x]
        if header["version"] == 1:
            other = [name for name in other if name != "model"]
        if other:
            raise self._mismatch(other)

    def _mismatch(self, parts: list[str]) -> StorageError:
        cause = f"is from another run, which differs in: {', '.join(parts)}"
        return StorageError(f"{self.path} {cause}. {_REMEDY}")


def _key(field: str) -> str:
    return _STORED_AS.get(field, field)


def _as_arrays(state: RunState) -> dict[str, Any]:
    """The state under the keys that it has in the archive."""
    records: dict[str, Any] = {"modes": state.modes, "chains": state.chains}
    records |= {f"plateau{i}": plateau for i, plateau in enumerate(state.plateaus)}
    arrays = {_key(field): getattr(state, field) for field in _ARRAYS}
    if isinstance(state.surrogate, Scattered):
        records |= state.surrogate._asdict()
        arrays["corrected"] = records.pop("corrected")
    elif isinstance(state.surrogate, Slabs):
        records["slabs"] = state.surrogate._replace(pieces=len(state.surrogate.pieces))
        records |= {f"slab{i}": piece for i, piece in enumerate(state.surrogate.pieces)}
    elif state.surrogate:
        records["table"] = state.surrogate
    for name, record in records.items():
        arrays |= {f"{name}.{_key(field)}": x for field, x in record._asdict().items()}
    return arrays


def _from_arrays(archive: Any) -> RunState:
    """The inverse of `_as_arrays`."""
    stored = {key.partition(".")[0] for key in archive}

    def record(kind: Any, name: str) -> Any:
        return kind(*(archive[f"{name}.{_key(field)}"] for field in kind._fields))

    def numbered(kind: Any, stem: str) -> tuple[Any, ...]:
        names = (f"{stem}{i}" for i in itertools.count())
        return tuple(record(kind, name) for name in itertools.takewhile(stored.__contains__, names))

    surrogate = record(Surrogate, "table") if "table" in stored else None
    if "slabs" in stored:
        surrogate = record(Slabs, "slabs")._replace(pieces=numbered(Surrogate, "slab"))
    if "corrected" in stored:
        parts = record(Spine, "spine"), record(Regression, "density"), record(Nodes, "nodes")
        surrogate = Scattered(*parts, bool(archive["corrected"]))
    arrays = {field: archive[_key(field)] for field in _ARRAYS}
    # There is a count for each status that the writing release knew.
    if np.ndim(counts := arrays["failures"]):
        arrays["failures"] = np.pad(counts, (0, len(Status) - len(counts)))
    return RunState(
        modes=record(Mode, "modes"),
        chains=record(ChainState, "chains"),
        plateaus=numbered(Plateau, "plateau"),
        surrogate=surrogate,
        **arrays,
    )


def digest(*trees: Any) -> str:
    """A hash of the leaves of some pytrees, which may be arrays or text."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        array = np.asarray(leaf)
        hashed.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()


def _identity(run: Run) -> dict[str, Any]:
    """Each thing that the draws depend on, as a value or a hash."""
    loglik = run.evaluate.loglik
    parameters = [(spec.name, spec.shape, spec.support) for spec in loglik.specs]
    return {
        "model": digest(loglik.fingerprint(), repr(parameters)),
        "data": digest(loglik.identifying_data),
        "prior": digest(run.posterior.terms),
        "fixed": digest(sorted(run.space.fixed.items())),
        "key": digest(run.key_data, str(run.key_impl)),
        **run.options.identity(),
    }


def _same_density(run: Run, state: RunState) -> bool:
    """Bring the run to `state`, and say whether its posterior is the one that was recorded there.

    The points are the modes, the latest step and the most extreme draws.
    """
    run.resume(state)
    points = [(*mode, 0.0) for mode in zip(*state.modes[:2], strict=True)]
    if done := int(state.done):
        # Early warm-up may have strayed to where the likelihood is slow to compute.
        steps = slice(run.options.warmup if done > run.options.warmup else done - 1, done)
        positions = state.positions[:, steps].reshape(-1, run.space.size)
        densities = state.statistics[:, steps, STATISTICS.index("lp")].ravel()
        some = positions[:, :_MOST_ENTRIES]
        chosen = {*some.argmin(axis=0), *some.argmax(axis=0), densities.argmin(), len(some) - 1}
        slack = _SURROGATE_SLACK * state.surrogate.allowed if state.surrogate else 0.0
        points += [(positions[i], densities[i], slack) for i in sorted(chosen)]
    return all(_agrees(run, *point) for point in points)


def _agrees(run: Run, position: np.ndarray, recorded: float, slack: float) -> bool:
    """Whether the exact log-posterior at a position is the recorded one, within their errors."""
    values, evaluate = run.space.constrain(position), run.evaluate
    # Checking must not leave wider windows behind, or the draws would differ in rounding.
    probe = copy.copy(evaluate)
    probe.widened_at = []
    found = probe(values, gradient=not evaluate.value_only)
    prior = np.sum(run.posterior.terms.log_density_at(run.space, position))
    # A mode may have been recorded before the plateau that it lies on was found.
    slack += sum(2 * plateau.error for plateau in evaluate.plateaus if plateau.excess(values) > 0)
    # The recorded value and this one were both cut off at the likelihood's own tolerance.
    slack += 2 * max(np.sum(found.solution.error_bound), 0.0)
    slack += _ROUNDING * max(1.0, abs(recorded) / 1000)
    return bool(abs(found.total + prior - recorded) <= slack)
