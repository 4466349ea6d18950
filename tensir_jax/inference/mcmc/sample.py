"""`sample`, stage by stage.

1. `Survey` finds the modes, and builds a surrogate of the likelihood if one pays.
2. `Run` drives the chains, and `Checkpoint` saves them as they go.
3. A surrogate is checked against the exact likelihood at the draws. If it fails, the chains run
   again on a finer one, and then on the exact likelihood.
4. `diagnostics` puts what is wrong with the draws into words.

A likelihood that is an estimate has a table and a `Run` of its own, in `estimated`.
"""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from tensir_jax.errors import StorageError, TensirWarning
from tensir_jax.inference.cross_check import FOR_POSTERIOR, CrossCheck, cross_check, searching
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.mcmc import diagnostics
from tensir_jax.inference.mcmc.checkpoint import Checkpoint
from tensir_jax.inference.mcmc.driver import STATISTICS, Run, RunState
from tensir_jax.inference.mcmc.estimated import EstimatedRun
from tensir_jax.inference.mcmc.options import SampleOptions
from tensir_jax.inference.optimize.determination import shortage
from tensir_jax.inference.optimize.fit import Fit
from tensir_jax.inference.optimize.modes import Mode, Posterior
from tensir_jax.inference.parameter_vector import ParameterSpace, as_likelihood, planned
from tensir_jax.inference.predictive.overdispersion import dispersion_warning
from tensir_jax.inference.priors import Prior, chosen_priors, joint_terms
from tensir_jax.inference.progress import Progress
from tensir_jax.inference.storage import Draws, import_arviz, renaming_notes, to_arviz
from tensir_jax.inference.surrogate.plateau import knees_as_text, slowed
from tensir_jax.inference.surrogate.surrogate import error_at_draws
from tensir_jax.inference.surrogate.survey import Survey
from tensir_jax.likelihoods.base import Likelihood, Params
from tensir_jax.status import Status
from tensir_jax.util.devices import is_batched, meanwhile
from tensir_jax.util.limits import MAX_MEMORY, require_memory


def sample(
    loglik: Likelihood | Callable[[Params], Any],
    key: jax.Array,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    prior: Mapping[str, Prior] | None = None,
    fixed: Params | None = None,
    start: Fit | Params | None = None,
    supports: Mapping[str, str] | None = None,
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
    against the exact function to 1e-6. The saddle-point filter has a table for any number, which is
    held to the draws' own Monte Carlo error or to `atol`, whichever is larger. It enters 64-bit
    mode itself. Call it outside `jit`.

    Args:
        loglik: The result of `likelihood`, or a JAX function from a dict of parameters to a
            log-likelihood or its terms. A function needs a `start` for each free parameter.
        key: A JAX random key. The same key gives the same draws.
        chains: The number of chains.
        draws: The draws to keep from each chain.
        warmup: The steps before those, in which each chain tunes itself.
        prior: Priors from `tensir_jax.priors` for some or all parameters. The rest get its
            defaults.
        fixed: Values for parameters that are not to be sampled.
        start: Where the search for the mode begins: some parameters, or the result of `fit`.
        supports: For a function, the range of some parameters: "positive", "unit" or "real". By
            default a parameter is positive if it starts positive, and real if not.
        sampler: "nuts", or "hmc" for plain Hamiltonian Monte Carlo.
        leapfrog_steps: The length of a path of "hmc".
        target_accept: The acceptance rate that warm-up aims at. Higher gives smaller steps.
        exact: Whether to use the exact likelihood at every step, and never a table. Exact
            counts then keep to the routes that prove their error. With the
            saddle-point filter, the likelihood accepts or rejects each step that a table proposes.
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
        `density` ("table", "exact" or "corrected"), `table_error`, `plateau_error`, `priors` and
        `warnings`. With the saddle-point filter there is no `log_likelihood`. If exact counts took
        the saddle-point route, it also has `estimated_intervals`, `checked_intervals`,
        `checked_difference` and `check_passed`, from the comparison with a proved route.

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
    loglik = as_likelihood(loglik, start, fixed, supports)
    del supports
    # The only local names so far are the arguments.
    result = sample_arrays(**locals(), for_arviz=True)
    for note in result.warnings:
        warnings.warn(note, TensirWarning, stacklevel=2)
    return to_arviz(result)


def sample_options(**given: Any) -> SampleOptions:
    """Checked options, with the defaults of `sample` for those that are not given."""
    defaults = {name: x for name, x in (sample.__kwdefaults__ or {}).items() if name != "supports"}
    return SampleOptions(**defaults | given)


def sample_arrays(
    loglik: Likelihood,
    key: jax.Array,
    *,
    reporter: Progress | None = None,
    for_arviz: bool = False,
    **given: Any,
) -> Draws:
    """`sample` without ArviZ or xarray. Its warnings are returned in the result, not issued.

    `reporter` is for a caller that reports progress already. `for_arviz` imports ArviZ early, for
    a caller that will convert the result.
    """
    options, loglik = sample_options(**given), planned(loglik)
    loglik = searching(loglik, FOR_POSTERIOR, exact=options.exact)
    space = ParameterSpace.of(loglik, options.fixed)
    terms = joint_terms(space, chosen_priors(loglik.specs, space, options.prior))
    require_room(options, space.size, 0)
    own = contextlib.nullcontext(reporter) if reporter else Progress(options.progress)
    with own as progress, jax.enable_x64(True):
        evaluate = Evaluator(loglik, space, options.mesh, is_batched(options.schedule), progress)
        kind = EstimatedRun if loglik.noise else Run
        return _draw(kind(Posterior(evaluate, terms), options, key), for_arviz)


def compile_sampler(loglik: Likelihood, key: jax.Array, **given: Any) -> None:
    """Compile the program that `sample_arrays` will probably need, and evaluate no likelihood.

    It may run on another thread, while the likelihood compiles or its maximum is sought.
    """
    options, loglik = sample_options(**given), planned(loglik)
    space = ParameterSpace.of(loglik, options.fixed)
    terms = joint_terms(space, chosen_priors(loglik.specs, space, options.prior))
    posterior = Posterior(Evaluator(loglik, space), terms)
    run = (EstimatedRun if loglik.noise else Run)(posterior, options, key)
    # Several processes must run their programs in the same order, which a thread would upset.
    if (loglik.noise or Survey(posterior, options).may_interpolate) and jax.process_count() == 1:
        run.compile_for_table()


def _draw(run: Run, for_arviz: bool) -> Draws:
    options, space, progress = run.options, run.evaluate.space, run.evaluate.progress
    store = None if options.checkpoint is None else Checkpoint(options.checkpoint, run)
    survey = Survey(run.posterior, options)
    with meanwhile([functools.partial(import_module, "xarray")] * for_arviz):
        state = store.resume() if store else None
        modes = [] if state else survey.modes()
    if for_arviz:
        # Before the long work, so that a broken installation cannot cost it.
        progress.phase("Importing ArviZ")
        import_arviz()
    if isinstance(run, EstimatedRun):
        state = state or run.attempt(modes[0], 0, None)
        state, found, notes = run.finish(state, lambda state: _complete(run, state, store))
        pointwise = None
    else:
        state = state or _begin(run, survey, modes, 0)
        state, pointwise, error, check = _on_exact(run, survey, state, store)
        found = {"density": "table" if state.surrogate else "exact", "table_error": error}
        found, notes = (found | check.as_attrs(), check.warnings) if check else (found, ())
        pointwise = pointwise.reshape(options.chains, options.draws, -1)
    progress.phase("Checking the draws")
    values = run.space.constrain(state.positions[:, options.warmup :])
    statistics = _statistics(options, state)
    notes = (*notes, *_notes(run, state, values, statistics))
    priors = chosen_priors(run.evaluate.loglik.specs, space, options.prior)
    attrs = {
        "inference_library": "tensir-jax",
        "sampler": options.sampler,
        "tuning_steps": int(options.warmup),
        **found,
        "plateau_error": float(sum(plateau.error for plateau in state.plateaus)),
        "knees": knees_as_text(state.plateaus, space),
        "priors": "\n".join(f"{name} ~ {prior!r}" for name, prior in priors.items()),
        "warnings": "\n".join(" ".join(note.split()) for note in notes),
    }
    return Draws(space.split(values), statistics, pointwise, space.fixed, attrs, notes)


def _on_exact(
    run: Run, survey: Survey, state: RunState, store: Checkpoint | None
) -> tuple[RunState, np.ndarray, float, CrossCheck | None]:
    """The finished state, each interval's value at each draw, the table's error, and the check."""
    evaluate, check = run.evaluate, None
    space, progress = evaluate.space, evaluate.progress
    while True:
        if not state.surrogate:
            evaluate.replace(evaluate.loglik.for_search(0))
        state = _complete(run, state, store)
        flat = run.space.constrain(state.positions[:, run.options.warmup :]).reshape(-1, space.size)
        slow, correction = slowed(state.plateaus, flat)
        pointwise, error, allowed = state.pointwise, 0.0, 0.0
        if state.surrogate:
            progress.phase("Checking the table")
            pointwise = state.surrogate.pointwise(space, slow) + correction
            error, allowed = error_at_draws(run.posterior, flat, pointwise), state.surrogate.allowed
            kind = "" if evaluate.loglik.can_cross_check else "exact "
            progress.say(f"The table is within {error:.1e} of the {kind}log-likelihood.")
        totals = pointwise.reshape(len(flat), -1).sum(axis=1)
        latest = cross_check(evaluate, slow[[totals.argmax(), totals.argmin()]])
        check = latest or check
        if error <= allowed and not (latest and latest.repeated):
            return state, pointwise, error, check
        progress.say("That is not close enough, so sampling starts again.")
        modes = [Mode(*parts) for parts in zip(*state.modes, strict=True)]
        state = _begin(run, survey, modes, int(state.attempt) + 1)


def _begin(run: Run, survey: Survey, modes: list[Mode], attempt: int) -> RunState:
    """The state before the first step, with a surrogate if one pays."""
    evaluate, options = run.evaluate, run.options
    latest = evaluate.latest or evaluate(run.space.constrain(modes[0].position)).solution
    require_room(options, run.space.size, latest.pointwise.size)
    # Several processes must run their programs in the same order, which a thread would upset.
    ahead = survey.has_one_ridge and jax.process_count() == 1
    with meanwhile([functools.partial(run.compile_for_slabs, modes)] * ahead):
        surrogate = survey.surrogate(modes, attempt)
    if surrogate is None:
        # Only a table may stand on an estimate that the user did not ask for.
        evaluate.replace(evaluate.loglik.for_search(0))
        evaluate.expect(options.chains * options.draws)
    evaluate.progress.phase("Starting the chains")
    return run.begin(modes, surrogate, latest.pointwise.size, attempt)


def _complete(run: Run, state: RunState, store: Checkpoint | None) -> RunState:
    """Run the remaining blocks. Whatever stops them, the last whole one is saved."""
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


def _statistics(options: SampleOptions, state: RunState) -> dict[str, np.ndarray]:
    """ArviZ's `sample_stats`. Axes: chain, draw."""
    kinds = {"diverging": bool, "n_steps": int, "tree_depth": int}
    return {
        name: state.statistics[:, options.warmup :, column].astype(kinds.get(name, float))
        for column, name in enumerate(STATISTICS)
        if name != "tree_depth" or options.sampler == "nuts"
    }


def _notes(run: Run, state: RunState, values: np.ndarray, statistics: Any) -> Iterator[str]:
    """Every warning about the result. `values` is chains × draws × entries."""
    evaluate, loglik, space = run.evaluate, run.evaluate.loglik, run.evaluate.space
    yield from (why for name, why in loglik.unidentified().items() if name not in space.fixed)
    if too_few := shortage(loglik, space, with_priors=run.options.prior or ()):
        yield (
            f"{too_few} The draws rest on the default priors. Give priors of your own, fewer "
            "breaks or more rows, or fix a parameter."
        )
    if len(peaks := run.space.constrain(state.modes.position)) > 1:
        yield (
            f"The posterior has {len(peaks)} modes: {'; '.join(map(space.describe, peaks))}. The "
            "chains jump between them, but a mean and a standard deviation describe it badly."
        )
    for status in Status:
        if status != Status.OK and (count := state.failures[status]):
            yield (
                f"The likelihood failed at {count} proposals after warm-up. They were rejected, "
                "so the draws may miss part of the posterior. " + evaluate.explain(status)
            )
    yield from diagnostics.mixing_notes(space, values, statistics)
    default, flat = ~space.mask(run.options.prior or {}), values.reshape(-1, space.size)
    yield from diagnostics.prior_notes(space, run.posterior.terms, default, flat)
    for plateau in state.plateaus:
        yield from diagnostics.plateau_notes(space, plateau, flat)
        default &= plateau.direction == 0
    yield from diagnostics.spread_notes(space, default & ~space.mask(loglik.unidentified()), flat)
    yield from renaming_notes([spec.name for spec in space.specs], loglik.parameters)
    if run.options.check_dispersion:
        yield from filter(None, [dispersion_warning(loglik, space.params(peaks[0]))])


def require_room(options: SampleOptions, entries: int, intervals: int) -> None:
    """Refuse a run whose draws would not fit into memory."""
    # Each draw is held as a position, as values and in the result, at 8 bytes a number.
    per_step = 3 * entries + len(STATISTICS) + intervals
    needed = 8 * int(options.chains) * (int(options.warmup) + int(options.draws)) * per_step
    require_memory(needed, options.max_memory, "Keeping the draws", "Ask for fewer draws")
