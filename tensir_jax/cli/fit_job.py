"""Fit and sample each period of the data, and keep each as soon as it is finished.

A period is the whole series, one month of it with `--by month`, or a table of tumours or cells.
The stored formats call it a "window". It has nothing to do with the windows of a finite state
projection.
"""

import contextlib
import dataclasses
import functools
import shutil
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tensir_jax.cli import console, estimates, runtime
from tensir_jax.cli.inputs import Inputs
from tensir_jax.cli.models import population_of
from tensir_jax.cli.output_folder import Folder, save_figure
from tensir_jax.cli.report import span
from tensir_jax.cli.reported import advice, assumptions, effective, weekday
from tensir_jax.cli.reported.pictures import Findings
from tensir_jax.cli.reported.weekly import require_enough_data
from tensir_jax.cli.settings import Settings, identity, outputs_digest
from tensir_jax.errors import ModelError, TensirWarning
from tensir_jax.inference.correction.standby import particles_of
from tensir_jax.inference.cross_check import FOR_FIT, FOR_POSTERIOR, searching
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.mcmc.driver import require_room
from tensir_jax.inference.mcmc.sample import compile_sampler, sample_arrays, sample_options
from tensir_jax.inference.optimize.fit import Fit, maximise
from tensir_jax.inference.parameter_vector import ParameterSpace
from tensir_jax.inference.predictive.overdispersion import dispersion_warning
from tensir_jax.inference.predictive.predict import forecast
from tensir_jax.inference.priors import chosen_priors, joint_terms
from tensir_jax.inference.progress import Progress
from tensir_jax.inference.reproduction import DRAWS, ForForecasts, has_reproduction
from tensir_jax.inference.storage import Draws, load_draws, save_draws
from tensir_jax.likelihoods.build import likelihood
from tensir_jax.likelihoods.noisy_counts.guided.likelihood import GuidedLikelihood
from tensir_jax.likelihoods.noisy_counts.guided.particles import DEFAULT_ATOL
from tensir_jax.likelihoods.options import Offered
from tensir_jax.networks.binary import BinaryNetwork
from tensir_jax.series.series import Series, row_stamp
from tensir_jax.series.snapshots import Snapshots
from tensir_jax.util.devices import meanwhile
from tensir_jax.util.messages import located, say, with_flags

_SLOW = 45.0
"""The seconds for a first evaluation from which the user is told what is to come."""


class FitJob:
    """Making one checks the data, the options and the folder. `results` does the long work.

    `args` has the options that leave the results as they are: overwrite, devices and quiet.
    """

    def __init__(
        self, inputs: Inputs, settings: Settings, args: Namespace, out: str | Path | None
    ) -> None:
        self.model, self.data, options, self.assumed = inputs
        self.settings, self.quiet, self.draws = settings, args.quiet, {}
        self.progress, self.overwrite = Progress(), args.overwrite
        self.binary, self.key = isinstance(self.model, BinaryNetwork), jax.random.key(settings.seed)
        self.cells = isinstance(self.data[0], Snapshots)
        chains = sample_options(**settings.sampling or {}).chains
        self.heads, priors = [_head(data) for data in self.data], settings.priors
        intervals = 0 if self.cells else max(head["rows"] for head in self.heads) - 1
        self.mesh = runtime.mesh(args.devices, max(chains, intervals))
        doubtful = [name for name in self.assumed.doubtful if name not in settings.fixed]
        self.doubtful = [name for name in doubtful if name not in priors]
        self.held = {n: assumptions.usual_value(priors[n]) for n in doubtful if n in priors}
        """The maximum knows no priors, so it holds the rates that only a prior determines."""
        for sentence in () if self.quiet else self.assumed.said:
            say(sentence)
        self.logliks = [self._checked(index, options) for index in range(len(self.data))]
        self.folder, self.drawn = None, out is not None and not settings.study
        if out is not None:
            names = [*self._records(), *self._pictures()]
            files = [self._name(index, name) for index in range(len(self.data)) for name in names]
            known_by = identity(inputs, settings, self.logliks[0], self.heads)
            self.folder = Folder(out, known_by, [*files, "result.json"], args.overwrite)

    def results(self) -> Iterator[dict[str, Any]]:
        """Each period's results as plain data, in turn."""
        if self.folder:
            self.folder.claim()
        for note in self.assumed.warnings:
            console.warn(note)
        first = True
        for index, head in enumerate(self.heads):
            period = self._stored(index)
            with Progress(not self.quiet) as self.progress, located(self._place(index)):
                if period is None:
                    period, notes, first = head | self._run(index, first), [], False
                else:
                    self._say(index, "finished earlier.")
                    notes = self._redraw(index, period)
            for note in dict.fromkeys([*period["warnings"], *notes]):
                if note not in self.assumed.warnings:
                    console.warn(f"{span(head)}: {note}" if self.settings.by_month else note)
            yield period

    def finish(self, periods: list[dict[str, Any]]) -> dict[str, Any]:
        """Save the whole result, and return it."""
        result: dict[str, Any] = {"model": self.model.name, "population": population_of(self.model)}
        result["windows"] = periods
        if self.folder:
            self.folder.write("result.json", console.as_json("fit", result))
            self.folder.finish()
        return result

    def posterior(self, index: int) -> Any:
        """A period's draws, from this run or from the one that it resumed."""
        return self.draws.get(index) or load_draws(self._path(index, "draws.nc"))

    def _checked(self, index: int, options: dict[str, Any]) -> Any:
        """A period's likelihood, if the job is not hopeless."""
        data, settings = self.data[index], self.settings
        with located(self._place(index)):
            loglik = self._likelihood(data, options)
            space = ParameterSpace.of(loglik, settings.fixed)
            require_enough_data(loglik, space, settings.priors, data)
        if settings.sampling is not None:
            joint_terms(space, chosen_priors(loglik.specs, space, settings.priors))
            require_room(sample_options(**settings.sampling), space.size, self.heads[index]["rows"])
        return loglik

    def _likelihood(self, data: Any, options: dict[str, Any]) -> Any:
        settings = self.settings
        if self.cells:
            return likelihood(self.model, data, **options, **settings.likelihood)
        assumptions.require_wave(
            data, self.doubtful, bool(options.get("breaks") or self.model.noise)
        )
        options = {"atol": assumptions.ATOL if self.assumed.said else None, **options}
        options |= {"supports": dict.fromkeys(self.assumed.shares, "unit") or None}
        options |= {"mesh": Offered(self.mesh), "seed": settings.seed, **settings.likelihood}
        build = functools.partial(likelihood, self.model, data, **options)
        loglik: Any = build()
        if loglik.traits.is_random:
            # On the cores of one machine, threads compile and run the particles side by side.
            mesh = None if jax.default_backend() == "cpu" else options["mesh"]
            return build(atol=settings.likelihood.get("atol", DEFAULT_ATOL), mesh=mesh)
        if not loglik.traits.evaluates_rows and not options["atol"]:
            loglik = build(method="saddlepoint", atol=assumptions.ATOL)
        if (particles := particles_of(loglik)) and "atol" not in settings.likelihood:
            # The grid's tolerance would take them a hundred times as long as their own.
            own = dataclasses.replace(particles, options=particles.options._replace(atol=None))
            loglik = dataclasses.replace(loglik, particles=own)
        evaluations = FOR_FIT if settings.sampling is None else FOR_POSTERIOR
        return searching(loglik, evaluations, exact=settings.exact)

    def _run(self, index: int, first: bool) -> dict[str, Any]:
        loglik, settings = self.logliks[index], self.settings
        space = ParameterSpace.of(loglik, settings.fixed | self.held)
        evaluate, draws = Evaluator(loglik, space, self.mesh, progress=self.progress), None
        ahead = []
        with warnings.catch_warnings(record=True) as caught, contextlib.ExitStack() as stack:
            if first:
                self._say(index, "compiling.")
                sampler = functools.partial(compile_sampler, loglik, self.key, **self._sampling())
                programs = [sampler] if settings.sampling and runtime.cores() > 1 else []
                imported = stack.enter_context(runtime.warming_up(self._slow_modules(), programs))
                # Particles need several programs, which `maximise` compiles side by side.
                if not isinstance(loglik, GuidedLikelihood):
                    ahead = self._warm_up(index, evaluate)
                imported()
            self._say(index, "fitting.")
            errors = not self.binary or settings.sampling is not None
            with meanwhile(ahead):
                best = maximise(evaluate, self._guesses(space), l1=settings.l1, stderr=errors)
            if (vague := assumptions.vague_rates(best, self.doubtful)) and settings.sampling:
                raise ModelError(vague)
            solution = evaluate(space.join(best.params)).solution
            # Particles may have taken over from a grid.
            used = evaluate.loglik if best.correction else loglik
            period = estimates.of_fit(best, space, solution, used) | self._assumed()
            loglik = evaluate.loglik
            if settings.sampling is None:
                notes, period["posterior"] = [vague, dispersion_warning(loglik, best.params)], None
            else:
                draws = self._sample(index, loglik, best)
                notes, period = draws.warnings, period | estimates.of_draws(draws)
            notes = [*notes, self._advice(index, best, notes)]
            if has_reproduction(self.model):
                self._say(index, "finding the reproduction number.")
                found = loglik, self.data[index], best.params, draws, settings.seed, self.progress
                period["reproduction"] = console.plain(effective.of_rows(*found))
            elif estimates.is_epidemic(loglik):
                period["r0"] = estimates.reproduction_numbers(loglik, best, space.fixed, draws)
            period |= self._extras(index, loglik, best.params, draws, self._pictures(), period)
        notes = [*self.assumed.warnings, *best.warnings, *_issued(caught), *notes]
        period["warnings"] = list(dict.fromkeys(map(with_flags, filter(None, notes))))
        period = console.plain(period)
        if self.folder:
            # Last, because this file says that the period is finished.
            record = {"command": self.folder.digest, "outputs": outputs_digest(self.model)}
            record["window"] = self.heads[index] | period
            self.folder.write(self._name(index, "window.json"), console.as_json("window", record))
            for checkpoint in self._path(index, "").glob("checkpoint-" + "[0-9a-f]" * 16):
                shutil.rmtree(checkpoint, ignore_errors=True)
        return period

    def _warm_up(self, index: int, evaluate: Evaluator) -> list[Callable[[], object]]:
        """Evaluate once, which compiles. Return what is to be compiled during the search."""
        loglik, space = evaluate.loglik, evaluate.space
        start, began = space.constrain(next(evaluate.starts(space, None))), time.monotonic()
        with evaluate.graded(lambda *_: np.inf, refine=False):
            evaluate(start, widen=False)
        if (seconds := time.monotonic() - began) > _SLOW:
            remedy = "" if self.cells else " --from and --to choose fewer rows."
            self._say(
                index,
                f"one evaluation took {seconds:.0f} s, with compiling. A fit takes about 12, and a "
                f"posterior about 100 more.{remedy}",
            )
        # The search leaves a core free for the program that the table will want.
        has_one = not loglik.traits.is_sharded and not loglik.traits.noise
        if self.settings.sampling and has_one and evaluate.worth_compiling(50):
            return [functools.partial(loglik.evaluate, space.params(start), gradient=False)]
        return []

    def _guesses(self, space: ParameterSpace) -> dict[str, float] | None:
        """Where a search starts, if the defaults say so."""
        names = [spec.name for spec in space.specs if spec.name in self.assumed.guesses]
        return {name: self.assumed.guesses[name] for name in names} or None

    def _advice(self, index: int, best: Fit, notes: Sequence[str | None]) -> str | None:
        """To let beta wander, if it is constant and the reported cases do not follow the model."""
        is_constant = not self.model.noise and np.ndim(best.params.get("beta", ())) == 0
        if not (is_constant and self.assumed.said and "cases" in self.data[index]):
            return None
        is_free = "k" in self.assumed.priors and "k" not in self.settings.fixed
        if is_free and np.ndim(best.params["k"]) == 0:
            return advice.VARY if advice.drifts(self.data[index], best.params["k"]) else None
        return advice.VARY if any("more scattered" in (note or "") for note in notes) else None

    def _assumed(self) -> dict[str, Any]:
        """The entries of a period's results that say what the options left to the defaults."""
        said = [*self.assumed.said]
        said += [
            f"The maximum holds {n} at its prior's median, unlike the draws." for n in self.held
        ]
        held = {"held": sorted(self.held), "fixed": sorted(self.settings.fixed)}
        found = {"assumptions": said, **(held if self.held else {})} if said or self.cells else {}
        return found | ({"weekday": self.assumed.weekday.named()} if self.assumed.weekday else {})

    def _sample(self, index: int, loglik: Any, best: Fit) -> Draws:
        checkpoint = self.folder and self._path(index, f"checkpoint-{self.folder.digest}")
        resumed = checkpoint and any(checkpoint.glob("*.npz"))
        self._say(index, "resuming." if resumed else "sampling.")
        guesses = self._guesses(ParameterSpace.of(loglik, self.settings.fixed))
        start = best if best.converged or guesses is None else guesses
        options = {"start": start, "checkpoint": checkpoint, **self._sampling()}
        draws = sample_arrays(loglik, self.key, reporter=self.progress, **options)
        if self.folder:
            save_draws(draws, self._path(index, "draws.nc"), overwrite=True)
        if self.settings.study:
            self.draws[index] = draws
        return draws

    def _sampling(self) -> dict[str, Any]:
        """The options of `sample` that all periods share."""
        return {"fixed": self.settings.fixed, "mesh": self.mesh, **(self.settings.sampling or {})}

    def _redraw(self, index: int, period: dict[str, Any]) -> list[str]:
        """Draw a finished period's missing pictures from what is stored. Return any warnings."""
        missing = [name for name in self._pictures() if not self._path(index, name).is_file()]
        with warnings.catch_warnings(record=True) as caught:
            if missing:
                best = {name: np.array(values, float) for name, values in period["mle"].items()}
                draws = self.posterior(index) if self.settings.sampling else None
                self._extras(index, self.logliks[index], best, draws, missing, period)
        return _issued(caught)

    def _extras(
        self, index: int, loglik: Any, best: Any, draws: Any, pictures: list[str], period: Any
    ) -> dict[str, Any]:
        """Save these pictures, and return the least-squares fit or the forecast, if one is wanted.

        `best` has the parameters at the maximum. They stand in for `draws` if that is None.
        """
        settings, estimate, ahead = self.settings, best if draws is None else draws, None
        if settings.study:
            from tensir_jax.dynamics.ode.api import least_squares

            return {"least_squares": least_squares(self.model, self.data[index], guess=best).params}
        if settings.horizon:
            self._say(index, "forecasting.")
            options = {"horizon": settings.horizon, **settings.predicting}
            if pattern := self.assumed.weekday:
                last = self.data[index].times[-1]
                days = last + np.arange(1, settings.horizon + 1)
                options["covariates"] = {weekday.COVARIATE: pattern.over(last, days)}
            source = loglik
            if has_reproduction(self.model) and draws is not None:
                source, options["distinct"] = ForForecasts.like(loglik), DRAWS
            ahead = forecast(source, estimate, jax.random.fold_in(self.key, 1), **options)
        if pictures:
            self._say(index, "drawing.")
            found = Findings(self.model, self.data[index], loglik, best, draws, ahead, period)
            for name in pictures:
                if name == "reproduction.csv" and self.folder:
                    table = effective.as_csv(period["reproduction"])
                    self.folder.write(self._name(index, name), table)
                    continue
                figure = found.figure(name, jax.random.fold_in(self.key, 2), settings.predicting)
                if figure is not None:
                    save_figure(figure, self._path(index, name))
        return {} if ahead is None else {"forecast": estimates.of_forecast(ahead, self.model)}

    def _slow_modules(self) -> list[str]:
        """What later steps import, which can be done while the first evaluation compiles."""
        sampled, modules = self.settings.sampling is not None, ["optax"]
        modules += ["blackjax", "scipy.special", "tqdm"] if sampled else []
        modules += ["matplotlib.figure"] if self.folder else []
        modules += ["xarray", "h5netcdf"] if self.folder and sampled else []
        return modules + (["diffrax"] if self.settings.study else [])

    def _records(self) -> list[str]:
        """The files that hold a period's results."""
        return ["window.json", "draws.nc"] if self.settings.sampling else ["window.json"]

    def _pictures(self) -> list[str]:
        """The files that can be made again from those."""
        names = ["posterior.png"] if self.settings.sampling else []
        of_a_table = "histograms.png" if self.cells else "matrix.png"
        names.append(of_a_table if self.cells or self.binary else "prediction.png")
        loglik = self.logliks[0]
        if has_reproduction(self.model):
            names += ["reproduction.png", "reproduction.csv"]
        elif estimates.is_epidemic(loglik) and {"alpha", "beta"} & set(loglik.pieces.piece):
            names.append("reproduction.png")
        return names if self.drawn else []

    def _stored(self, index: int) -> dict[str, Any] | None:
        """A period's results, if this command has finished it before."""
        folder = self.folder
        if folder is None or not all(self._path(index, name).is_file() for name in self._records()):
            return None
        record = folder.read(self._name(index, "window.json"), "window") or {}
        if record.get("command") != folder.digest:
            return None
        if record.get("outputs") in (None, outputs_digest(self.model)):
            return record.get("window")
        if self.overwrite:
            return None
        raise folder.of_another_command(["model"])

    def _name(self, index: int, name: str) -> str:
        return f"{self.heads[index]['first'][:7]}/{name}" if self.settings.by_month else name

    def _path(self, index: int, name: str) -> Path:
        assert self.folder is not None
        return self.folder.path / self._name(index, name)

    def _place(self, index: int) -> str | None:
        """What a period's errors start with."""
        return span(self.heads[index]) if self.settings.by_month else None

    def _say(self, index: int, text: str) -> None:
        if not self.quiet:
            count = f"[{index + 1}/{len(self.heads)}] " if len(self.heads) > 1 else ""
            tell = self.progress.say if self.progress.shown else say
            tell(f"{count}{span(self.heads[index])}: {text}")
            self.progress.phase(text.split(".")[0].capitalize())


def _issued(caught: list[warnings.WarningMessage]) -> list[str]:
    return [with_flags(each.message) for each in caught if each.category is TensirWarning]


def _head(data: Any) -> dict[str, Any]:
    """The entries of a period's results that say which rows it has."""
    if isinstance(data, Series):
        return {"first": row_stamp(data, 0), "last": row_stamp(data, -1), "rows": len(data)}
    if isinstance(data, Snapshots):
        times = {"first": float(data.times.min()), "last": float(data.times.max())}
        return times | {"rows": len(data), "cells": int(data.cells.sum())}
    return {"first": None, "last": None, "rows": len(next(iter(data.values())))}
