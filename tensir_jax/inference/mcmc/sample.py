"""Posterior draws: mode, table, chains, checks."""

import contextlib
import functools
import os
import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from tensir_jax.errors import StorageError, TensirWarning
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.mcmc import diagnostics
from tensir_jax.inference.mcmc.checkpoint import Checkpoint
from tensir_jax.inference.mcmc.driver import STATISTICS, Run, State
from tensir_jax.inference.mcmc.options import Options, key_parts
from tensir_jax.inference.optimize.fit import Fit
from tensir_jax.inference.optimize.modes import Mode, Posterior
from tensir_jax.inference.parameter_vector import Space
from tensir_jax.inference.predictive.overdispersion import dispersion_warning
from tensir_jax.inference.priors import Prior, chosen_priors, joint_terms
from tensir_jax.inference.progress import Progress
from tensir_jax.inference.storage import Draws, import_arviz, renaming_notes, to_arviz
from tensir_jax.inference.surrogate.plateau import knees_as_text, slowed
from tensir_jax.inference.surrogate.slabs import Slabs
from tensir_jax.inference.surrogate.survey import Survey
from tensir_jax.inference.surrogate.table import MAX_ERROR, table_error
from tensir_jax.likelihoods.base import Params, PlannedLikelihood
from tensir_jax.util.devices import meanwhile
from tensir_jax.util.limits import MAX_MEMORY, require_memory


def sample(
    loglik: PlannedLikelihood,
    key: jax.Array,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    prior: Mapping[str, Prior] | None = None,
    fixed: Params | None = None,
    start: Fit | Params | None = None,
    sampler: Literal["nuts", "hmc"] = "nuts",
    leapfrog_steps: int = 10,
    target_accept: float = 0.8,
    exact: bool = False,
    progress: bool = True,
    mesh: Mesh | None = None,
    schedule: Literal["sequential", "batched"] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    check_dispersion: bool = True,
    max_memory: float = MAX_MEMORY,
) -> Any:
    """Draw from the posterior, with BlackJAX.

    With up to three free numbers the chains run on a table of the likelihood, which is checked
    against the exact function to 1e-6. It enters 64-bit mode itself. Call it outside `jit`.

    Args:
        loglik: The result of `likelihood`.
        key: A JAX random key. The same key gives the same draws.
        chains: The number of chains.
        draws: The draws to keep from each chain.
        warmup: The steps before those, in which each chain tunes itself.
        prior: Priors from `tensir_jax.priors` for some or all parameters. The rest get its
            defaults.
        fixed: Values for parameters that are not to be sampled.
        start: Where the search for the mode begins: some parameters, or the result of `fit`.
        sampler: "nuts", or "hmc" for plain Hamiltonian Monte Carlo.
        leapfrog_steps: The length of a path of "hmc".
        target_accept: The acceptance rate that warm-up aims at. Higher gives smaller steps.
        exact: Whether to use the exact likelihood at every step, and never a table.
        progress: Whether to report each long phase and the table's error, on standard error.
        mesh: A mesh with one axis, over whose devices the chains and the table's nodes are spread.
        schedule: Whether a device runs its chains in turn or as one batch. The default is
            "sequential" on a CPU and "batched" elsewhere.
        checkpoint: A folder in which to save the run as it goes. The same call resumes from it.
        check_dispersion: Whether to warn if the data scatter far more than the model allows.
        max_memory: The most bytes that the draws and their pointwise log-likelihoods may take.

    Returns:
        An ArviZ object, with the groups `posterior` (natural scale), `sample_stats`,
        `log_likelihood`, and `constant_data` for any fixed parameters. `posterior.attrs` holds
        `density` ("table" or "exact"), `table_error`, `plateau_error`, `priors` and `warnings`.

    Raises:
        ModelError: An option or a prior is not valid.
        SolverError: No starting point has a finite likelihood.
        LimitError: The result would take more than `max_memory`.
        StorageError: The checkpoint is from another run, is damaged, or cannot be written.

    Warns:
        TensirWarning: Steps diverged, the chains disagree, the draws are too few or pile against a
            prior's edge, a parameter is not identified, the data allow infinitely fast rates, or
            they are overdispersed.
    """
    options = Options(
        chains=chains,
        draws=draws,
        warmup=warmup,
        prior=prior,
        fixed=fixed,
        start=start,
        sampler=sampler,
        leapfrog_steps=leapfrog_steps,
        target_accept=target_accept,
        exact=exact,
        progress=progress,
        mesh=mesh,
        schedule=schedule,
        checkpoint=checkpoint,
        check_dispersion=check_dispersion,
        max_memory=max_memory,
    )
    with Progress(progress) as reporter:
        result = _draw(_prepare(loglik, key, options, reporter), for_arviz=True)
    for note in result.warnings:
        warnings.warn(note, TensirWarning, stacklevel=2)
    return to_arviz(result)


def sample_arrays(
    loglik: PlannedLikelihood, key: jax.Array, *, reporter: Progress | None = None, **given: Any
) -> Draws:
    """`sample` without ArviZ or xarray. Its warnings are returned in the result, not issued.

    `reporter` is for a caller that reports progress already.
    """
    options = Options(**given)
    if reporter:
        return _draw(_prepare(loglik, key, options, reporter))
    with Progress(options.progress) as progress:
        return _draw(_prepare(loglik, key, options, progress))


def _prepare(
    loglik: PlannedLikelihood, key: jax.Array, options: Options, progress: Progress
) -> Run:
    """Check the arguments. Nothing here takes long."""
    space = Space.of(loglik, options.fixed)
    terms = joint_terms(space, chosen_priors(loglik.specs, space, options.prior))
    evaluate = Evaluator(loglik, space, options.mesh, options.batched, progress)
    require_room(options, space.size, 0)
    with jax.enable_x64(True):
        return Run(Posterior(evaluate, terms), options, *key_parts(key))


def _draw(run: Run, *, for_arviz: bool = False) -> Draws:
    options, space, progress = run.options, run.evaluate.space, run.evaluate.progress
    with jax.enable_x64(True):
        store = None if options.checkpoint is None else Checkpoint(options.checkpoint, run)
        survey = Survey(run.posterior, options)
        with meanwhile([functools.partial(import_module, "xarray")] * for_arviz):
            state = store.resume() if store else None
            modes = [] if state else survey.modes()
        if for_arviz:
            # Before the long work, so that a broken installation cannot cost it.
            progress.phase("Importing ArviZ")
            import_arviz()
        state = state or _begin(run, survey, modes, 0)
        while True:
            state = _complete(run, state, store)
            values = run.space.natural(state.positions[:, options.warmup :])
            if not state.table:
                pointwise, error = state.pointwise, 0.0
                break
            progress.phase("Checking the table")
            flat = values.reshape(-1, space.size)
            slow, lacking = slowed(state.plateaus, flat)
            pointwise = state.table.pointwise(space, slow) + lacking
            error = table_error(run.posterior, flat, pointwise)
            progress.say(f"The table is within {error:.1e} of the exact log-likelihood.")
            if error <= (state.table.allowed if isinstance(state.table, Slabs) else MAX_ERROR):
                break
            progress.say("That is not close enough, so sampling starts again.")
            modes = [Mode(*parts) for parts in zip(*state.modes, strict=True)]
            state = _begin(run, survey, modes, int(state.attempt) + 1)
        progress.phase("Checking the draws")
        statistics = _statistics(options, state)
        notes = _notes(run, state, values, statistics)
    priors = chosen_priors(run.evaluate.loglik.specs, space, options.prior)
    attrs = {
        "inference_library": "tensir-jax",
        "sampler": options.sampler,
        "tuning_steps": int(options.warmup),
        "density": "table" if state.table else "exact",
        "table_error": error,
        "plateau_error": float(sum(plateau.error for plateau in state.plateaus)),
        "knees": knees_as_text(state.plateaus, space),
        "priors": "\n".join(f"{name} ~ {prior!r}" for name, prior in priors.items()),
        "warnings": "\n".join(" ".join(note.split()) for note in notes),
    }
    pointwise = pointwise.reshape(*values.shape[:2], -1)
    return Draws(space.split(values), statistics, pointwise, space.fixed, attrs)


def _begin(run: Run, survey: Survey, modes: list[Mode], attempt: int) -> State:
    """The state before the first step, with a table if one pays."""
    evaluate, options = run.evaluate, run.options
    latest = evaluate.latest or evaluate(run.space.natural(modes[0].position)).solution
    require_room(options, run.space.size, latest.pointwise.size)
    # Several processes must run their programs in the same order, which a thread would upset.
    ahead = survey.has_one_ridge and jax.process_count() == 1
    with meanwhile([functools.partial(run.compile_for_slabs, modes)] * ahead):
        table = survey.table(modes, attempt)
    if table is None:
        evaluate.expect(options.chains * options.draws)
    evaluate.progress.phase("Starting the chains")
    return run.begin(modes, table, latest.pointwise.size, attempt)


def _complete(run: Run, state: State, store: Checkpoint | None) -> State:
    """Run the remaining legs. Whatever stops them, the last whole one is saved."""
    if state.done == run.iterations:
        return state
    try:
        while state.done < run.iterations:
            if store:
                store.save_if_due(state)
            name = "Warm-up" if state.done < run.options.warmup else "Sampling"
            run.evaluate.progress.steps(name, int(state.done), run.iterations)
            state = run.step(state)
    except BaseException:
        if store:
            with contextlib.suppress(StorageError):
                store.save(state)
        raise
    if store:
        store.save(state)
    return state


def _statistics(options: Options, state: State) -> dict[str, np.ndarray]:
    kinds = {"diverging": bool, "n_steps": int, "tree_depth": int}
    return {
        name: state.statistics[:, options.warmup :, column].astype(kinds.get(name, float))
        for column, name in enumerate(STATISTICS)
        if name != "tree_depth" or options.sampler == "nuts"
    }


def _notes(run: Run, state: State, values: np.ndarray, stats: dict[str, np.ndarray]) -> list[str]:
    evaluate, space = run.evaluate, run.evaluate.space
    notes = [why for name, why in evaluate.loglik.unidentified().items() if name not in space.fixed]
    peaks = run.space.natural(state.modes.position)
    if len(peaks) > 1:
        notes.append(
            f"The posterior has {len(peaks)} modes: {'; '.join(map(space.describe, peaks))}. The "
            "chains jump between them, but a mean and a standard deviation describe it badly."
        )
    notes += diagnostics.refusal_notes(state.refusals, evaluate.refusal)
    notes += diagnostics.mixing_notes(space, values, stats)
    default = space.join({s.name: s.name not in (run.options.prior or {}) for s in space.specs}) > 0
    flat = values.reshape(-1, space.size)
    notes += diagnostics.prior_notes(space, run.posterior.terms, default, flat)
    notes += diagnostics.plateau_notes(space, state.plateaus, flat)
    notes += renaming_notes([spec.name for spec in space.specs], evaluate.loglik.parameters)
    if run.options.check_dispersion and (
        note := dispersion_warning(evaluate.loglik, space.params(peaks[0]))
    ):
        notes.append(note)
    return notes


def require_room(options: Options, entries: int, intervals: int) -> None:
    """Refuse a run whose draws would not fit into memory."""
    per_step = 3 * entries + len(STATISTICS) + intervals
    needed = 8 * int(options.chains) * (int(options.warmup) + int(options.draws)) * per_step
    require_memory(needed, options.max_memory, "Keeping the draws", "Ask for fewer draws")
