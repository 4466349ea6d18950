"""Whether a checkpoint belongs to a run.

Hashes cover what can be written down: the data, the prior, the options and the model's text. A
Python function has no text that says what it does, since it may read closures, globals and files.
So the posterior is also computed again at points where the checkpoint recorded it.
"""

import copy
import hashlib
from typing import Any

import jax
import numpy as np

from tensir_jax.inference.mcmc.driver import STATISTICS, Run, State
from tensir_jax.inference.surrogate.slabs import Slabs
from tensir_jax.inference.surrogate.table import MAX_ERROR

_ROUNDING = 1e-8
"""The difference that another machine or release may make to a log-density of size 1,000."""
_TABLE_SLACK = 100
"""A table that is off by more than this many times its aim describes another likelihood."""
_MOST_ENTRIES = 4
"""The entries whose extreme draws are checked. Each costs two evaluations."""


def digest(*trees: Any) -> str:
    """A hash of the leaves of some pytrees, which may be arrays or text."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        array = np.asarray(leaf)
        hashed.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()


def identity_of(run: Run) -> dict[str, Any]:
    """Each thing that the draws depend on, as a value or a hash."""
    loglik = run.evaluate.loglik
    parameters = [(spec.name, spec.shape, spec.support) for spec in loglik.specs]
    return {
        "model": digest(loglik.fingerprint(), repr(parameters)),
        "data": digest(loglik.identifying_data),
        "prior": digest(run.posterior.terms),
        "fixed": digest(sorted(run.space.fixed.items())),
        "key": digest(run.key_data, str(run.key_impl)),
        **run.options.decisive(),
    }


def same_density(run: Run, state: State) -> bool:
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
        aim = state.table.allowed if isinstance(state.table, Slabs) else MAX_ERROR
        slack = _TABLE_SLACK * aim if state.table else 0.0
        points += [(positions[i], densities[i], slack) for i in sorted(chosen)]
    return all(_agrees(run, *point) for point in points)


def _agrees(run: Run, position: np.ndarray, recorded: float, slack: float) -> bool:
    values, evaluate = run.space.natural(position), run.evaluate
    # Checking must not leave wider windows behind, or the draws would differ in rounding.
    probe = copy.copy(evaluate)
    probe.widened_at = []
    found = probe(values, gradient=not evaluate.lean)
    prior = np.sum(run.posterior.terms.log_density(values) + run.space.log_slope(position))
    # A mode may have been recorded before the plateau that it lies on was found.
    slack += sum(2 * plateau.error for plateau in evaluate.plateaus if plateau.excess(values) > 0)
    # The recorded value and this one were both cut off at the likelihood's own tolerance.
    slack += 2 * max(np.sum(found.solution.error_bound), 0.0)
    slack += _ROUNDING * max(1.0, abs(recorded) / 1000)
    return bool(abs(found.total + prior - recorded) <= slack)
