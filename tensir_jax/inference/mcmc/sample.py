"""`sample`, stage by stage.

1. `Survey` finds the modes, and builds a surrogate of the likelihood if one pays.
2. `Run` drives the chains, and `Checkpoint` saves them as they go.
3. A surrogate is checked against the exact likelihood at the draws. If it fails, the chains run
   again on a finer one, and then on the exact likelihood.
4. `diagnostics` puts what is wrong with the draws into words.

A likelihood that is an estimate has another table, and `estimated` adapts `Run` to it.
"""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from typing import Any, Literal, cast

import jax
import numpy as np
from jax.sharding import Mesh

from tensir_jax.errors import ModelError, SolverError, TensirWarning
from tensir_jax.inference.correction import maximum, posterior, standby
from tensir_jax.inference.correction.corrector import Corrector, Lead
from tensir_jax.inference.cross_check import FOR_POSTERIOR, searching
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.mcmc import diagnostics
from tensir_jax.inference.mcmc.checkpoint import Checkpoint
from tensir_jax.inference.mcmc.driver import STATISTICS, Run, RunState, require_room
from tensir_jax.inference.mcmc.estimated import EstimatedRun
from tensir_jax.inference.mcmc.options import SampleOptions
from tensir_jax.inference.optimize.determination import shortage
from tensir_jax.inference.optimize.fit import Fit
from tensir_jax.inference.optimize.modes import Posterior
from tensir_jax.inference.parameter_vector import ParameterSpace, as_likelihood, planned
from tensir_jax.inference.predictive.overdispersion import dispersion_warning
from tensir_jax.inference.priors import Prior, chosen_priors, joint_terms
from tensir_jax.inference.progress import Progress
from tensir_jax.inference.storage import Draws, import_arviz, renaming_notes, to_arviz
from tensir_jax.inference.surrogate.plateau import knees_as_text
from tensir_jax.likelihoods.base import Likelihood, Params, PlannedLikelihood
from tensir_jax.likelihoods.noisy_counts.guided.likelihood import GuidedLikelihood
from tensir_jax.status import Status
from tensir_jax.util.devices import is_batched, meanwhile
from tensir_jax.util.files import user_path
from tensir_jax.util.limits import MAX_MEMORY
from tensir_jax.util.messages import mention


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
        `checked_difference` and `check_passed`, from the comparison with a proved route. With
        particles it has `correction`, `correction_shift`, `correction_error` and
        `correction_points`, which mean what `Fit.correction` says.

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
    options = sample_options(**given)
    loglik = searching(planned(loglik), FOR_POSTERIOR, exact=options.exact)
    own = contextlib.nullcontext(reporter) if reporter else Progress(options.progress)
    with own as progress, jax.enable_x64(True):
        if (grid := standby.grid_of(loglik)) is not None:
            run, folder = _new_run(grid, key, options, progress), options.checkpoint
            if options.exact or (folder is not None and Checkpoint(folder, run).is_begun()):
                return _draw(run, for_arviz)
        if isinstance(loglik := standby.led(loglik), GuidedLikelihood):
            return _led(loglik, key, options, progress, for_arviz)
        particles = standby.particles_of(loglik)
        # A fit that needed the particles shows that the grid fails near the mode.
        if particles is None or getattr(options.start, "correction", None) is None:
            with contextlib.suppress(*[SolverError] * (particles is not None)):
                return _draw(_new_run(loglik, key, options, progress), for_arviz)
        assert particles is not None
        return _led(particles, key, options, progress, for_arviz)


def _led(
    loglik: GuidedLikelihood,
    key: jax.Array,
    options: SampleOptions,
    progress: Progress,
    for_arviz: bool,
) -> Draws:
    """Chains on the Gaussian approximation, which any particles correct."""
    if options.exact:
        raise ModelError(
            "These counts have no exact likelihood. Leave out " + mention("exact") + "."
        )
    corrector = Corrector(loglik, ParameterSpace.of(loglik, options.fixed), progress)
    first, start = _new_run(corrector.lead(posterior.NOISE), key, options), options.start
    if isinstance(start, Fit):
        start = {n: x for n, x in start.params.items() if n not in corrector.space.fixed}
        start = start if cast(Fit, options.start).converged else None
    with meanwhile([first.compile_for_table] * (jax.process_count() == 1)):
        start = maximum.start_of(first.evaluate, corrector, start)

    def draw(lead: Lead, number: int, later: Params | None) -> Draws:
        folder = options.checkpoint
        if folder is not None and number:
            folder = user_path(folder) / f"corrected-{number}"
        own = dataclasses.replace(options, start=later or start, checkpoint=folder)
        return _draw(_new_run(lead, key, own, progress), for_arviz)

    return posterior.corrected_draws(corrector, draw)


def _new_run(
    loglik: PlannedLikelihood, key: jax.Array, options: SampleOptions, progress: Any = None
) -> Run:
    """A run that has evaluated nothing yet, or an error if its options do not suit."""
    space = ParameterSpace.of(loglik, options.fixed)
    terms = joint_terms(space, chosen_priors(loglik.specs, space, options.prior))
    require_room(options, space.size, 0)
    evaluate = Evaluator(loglik, space, options.mesh, is_batched(options.schedule), progress)
    return (EstimatedRun if loglik.traits.noise else Run)(Posterior(evaluate, terms), options, key)


def compile_sampler(loglik: Likelihood, key: jax.Array, **given: Any) -> None:
    """Compile the program that `sample_arrays` will probably need, and evaluate no likelihood.

    It may run on another thread, while the likelihood compiles or its maximum is sought.
    """
    run = _new_run(planned(loglik), key, sample_options(**given))
    # Several processes must run their programs in the same order, which a thread would upset.
    if (
        run.evaluate.loglik.traits.noise or run.survey.may_interpolate
    ) and jax.process_count() == 1:
        run.compile_for_table()


def _draw(run: Run, for_arviz: bool) -> Draws:
    options, space, progress = run.options, run.evaluate.space, run.evaluate.progress
    store = None if options.checkpoint is None else Checkpoint(options.checkpoint, run)
    with meanwhile([functools.partial(import_module, "xarray")] * for_arviz):
        state = store.resume() if store else None
        modes = [] if state else run.survey.modes()
    if for_arviz:
        # Before the long work, so that a broken installation cannot cost it.
        progress.phase("Importing ArviZ")
        import_arviz()
    state, verdict = run.finish(state or run.attempt(modes, 0), store)
    progress.phase("Checking the draws")
    values = run.space.constrain(state.positions[:, options.warmup :])
    statistics = _statistics(options, state)
    notes = (*verdict.notes, *_notes(run, state, values, statistics))
    priors = chosen_priors(run.evaluate.loglik.specs, space, options.prior)
    attrs = {
        "inference_library": "tensir-jax",
        "sampler": options.sampler,
        "tuning_steps": int(options.warmup),
        **verdict.attrs,
        "plateau_error": float(sum(plateau.error for plateau in state.plateaus)),
        "knees": knees_as_text(state.plateaus, space),
        "priors": "\n".join(f"{name} ~ {prior!r}" for name, prior in priors.items()),
        "warnings": "\n".join(" ".join(note.split()) for note in notes),
    }
    return Draws(space.split(values), statistics, verdict.pointwise, space.fixed, attrs, notes)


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
    findings = [each for each in loglik.findings() if not set(each.names) & set(space.fixed)]
    yield from (each.text for each in findings)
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
    told = space.mask([name for each in findings for name in each.names])
    yield from diagnostics.spread_notes(space, default & ~told, flat)
    yield from renaming_notes([spec.name for spec in space.specs], loglik.parameters)
    if run.options.check_dispersion:
        yield from filter(None, [dispersion_warning(loglik, space.params(peaks[0]))])
