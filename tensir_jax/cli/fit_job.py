"""Fit and sample each window of the data, and keep each as soon as it is finished."""

import functools
import shutil
import time
import warnings
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import jax

from tensir_jax.cli import console, estimates, runtime
from tensir_jax.cli.inputs import Inputs
from tensir_jax.cli.output_folder import Folder, save_figure
from tensir_jax.cli.report import span
from tensir_jax.cli.settings import Settings, identity, outputs_digest
from tensir_jax.errors import LimitError, StorageError, TensirError, TensirWarning
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.mcmc.options import Options
from tensir_jax.inference.mcmc.sample import require_room, sample_arrays
from tensir_jax.inference.optimize.fit import Fit, maximise
from tensir_jax.inference.parameter_vector import Space
from tensir_jax.inference.predictive.overdispersion import dispersion_warning
from tensir_jax.inference.predictive.predict import forecast, predict
from tensir_jax.inference.priors import chosen_priors, joint_terms
from tensir_jax.inference.progress import Progress
from tensir_jax.inference.storage import Draws, load_draws, save_draws
from tensir_jax.likelihoods.build import has_gaps, likelihood
from tensir_jax.networks.binary import BinaryNetwork
from tensir_jax.series.series import Series, row_stamp
from tensir_jax.util.devices import meanwhile

_PLOTTED: dict[str, Any] = {"paths": 200, "max_events": 10**6}
"""A picture that nobody asked for must not take long."""
_SLOW = 45.0
"""The seconds for a first evaluation from which the user is told what is to come."""


class Windows:
    """Making one checks the data, the options and the folder. `results` does the long work."""

    def __init__(
        self,
        inputs: Inputs,
        settings: Settings,
        *,
        out: str | Path | None,
        overwrite: bool,
        devices: int | None,
        quiet: bool,
    ) -> None:
        self.model, self.data, options = inputs
        self.settings, self.quiet, self.draws = settings, quiet, {}
        self.progress, self.overwrite = Progress(), overwrite
        self.binary = isinstance(self.model, BinaryNetwork)
        chains = Options(**settings.sampling or {}).chains
        self.mesh = runtime.mesh(devices, max(chains, *(_rows(data) - 1 for data in self.data)))
        self.heads = [_head(data) for data in self.data]
        self.logliks = [self._checked(index, options) for index in range(len(self.data))]
        self.folder = None
        if out is not None:
            files = [name for index in range(len(self.data)) for name in self._files(index)]
            known_by = identity(inputs, settings, self.logliks[0], self.heads)
            self.folder = Folder(out, known_by, [*files, "result.json"], overwrite)

    def results(self) -> Iterator[dict[str, Any]]:
        """Each window's results as plain data, in turn."""
        if self.folder:
            self.folder.claim()
        first = True
        for index, head in enumerate(self.heads):
            if (window := self._stored(index)) is not None:
                self._say(index, "finished earlier.")
            else:
                try:
                    with Progress(not self.quiet) as self.progress:
                        window, first = head | self._run(index, first), False
                except TensirError as error:
                    raise self._located(index, error) from None
            for note in window["warnings"]:
                console.warn(f"{span(head)}: {note}" if self.settings.by_month else note)
            yield window

    def finish(self, windows: list[dict[str, Any]]) -> dict[str, Any]:
        """Save the whole result, and return it."""
        result = {"model": self.model.name, "population": self.model.population, "windows": windows}
        if self.folder:
            self.folder.write("result.json", console.as_json("fit", result))
            self.folder.finish()
        return result

    def posterior(self, index: int) -> Any:
        """A window's draws, from this run or from the one that it resumed."""
        return self.draws.get(index) or load_draws(self._path(index, "draws.nc"))

    def _checked(self, index: int, options: dict[str, Any]) -> Any:
        data, settings = self.data[index], self.settings
        hidden = any(options.get(name) is not None for name in ("observe", "start", "start_time"))
        try:
            # Only independent intervals can be spread over devices.
            mesh = None if self.binary or hidden or has_gaps(self.model, [data]) else self.mesh
            loglik = likelihood(self.model, data, mesh=mesh, **options, **settings.likelihood)
        except TensirError as error:
            raise self._located(index, error) from None
        space = Space.of(loglik, settings.fixed)
        if settings.sampling is not None:
            joint_terms(space, chosen_priors(loglik.specs, space, settings.sampling["prior"]))
            require_room(Options(**settings.sampling), space.size, _rows(data))
        return loglik

    def _run(self, index: int, first: bool) -> dict[str, Any]:
        loglik, settings = self.logliks[index], self.settings
        space, key = Space.of(loglik, settings.fixed), jax.random.key(settings.seed)
        evaluate, draws = Evaluator(loglik, space, self.mesh, progress=self.progress), None
        start, ahead = space.natural(next(evaluate.starts(space, None))), []
        with warnings.catch_warnings(record=True) as caught:
            if first:
                self._say(index, "compiling.")
                imports = [functools.partial(import_module, name) for name in self._slow_modules()]
                began = time.monotonic()
                with meanwhile(imports):
                    evaluate(start, widen=False)
                if (seconds := time.monotonic() - began) > _SLOW:
                    self._say(
                        index,
                        f"one evaluation took {seconds:.0f} s, with compiling. A fit takes about "
                        "12, and a posterior about 100 more. --from and --to choose fewer rows.",
                    )
                # The search leaves a core free for the program that the table will want.
                if settings.sampling and not loglik.is_sharded and evaluate.worth_compiling(50):
                    ahead = [
                        functools.partial(loglik.evaluate, space.params(start), gradient=False)
                    ]
            self._say(index, "fitting.")
            errors = not self.binary or settings.sampling is not None
            with meanwhile(ahead):
                best = maximise(evaluate, None, l1=settings.l1, stderr=errors)
            window = estimates.of_fit(best, space, evaluate(space.join(best.params)).solution)
            loglik = evaluate.loglik
            if settings.sampling is None:
                notes, window["posterior"] = [dispersion_warning(loglik, best.params)], None
            else:
                draws = self._sample(index, loglik, key, best)
                notes, window = draws.warnings, window | estimates.of_draws(draws)
            if estimates.is_epidemic(loglik):
                window["r0"] = estimates.reproduction_numbers(loglik, best, space.fixed, draws)
            window |= self._extras(index, loglik, key, best, draws)
        issued = [str(w.message) for w in caught if w.category is TensirWarning]
        notes = [*best.warnings, *issued, *notes]
        window["warnings"] = list(dict.fromkeys(map(console.with_flags, filter(None, notes))))
        window = console.plain(window)
        if self.folder:
            # Last, because this file says that the window is finished.
            record = {"command": self.folder.digest, "outputs": outputs_digest(self.model)}
            record["window"] = self.heads[index] | window
            self.folder.write(self._name(index, "window.json"), console.as_json("window", record))
            for checkpoint in self._path(index, "").glob("checkpoint-" + "[0-9a-f]" * 16):
                shutil.rmtree(checkpoint, ignore_errors=True)
        return window

    def _sample(self, index: int, loglik: Any, key: jax.Array, best: Fit) -> Draws:
        checkpoint = self.folder and self._path(index, f"checkpoint-{self.folder.digest}")
        self._say(
            index, "resuming." if checkpoint and any(checkpoint.glob("*.npz")) else "sampling."
        )
        options = {"fixed": self.settings.fixed, "start": best}
        options |= {"mesh": self.mesh, "checkpoint": checkpoint, **(self.settings.sampling or {})}
        draws = sample_arrays(loglik, key, reporter=self.progress, **options)
        if self.folder:
            save_draws(draws, self._path(index, "draws.nc"), overwrite=True)
        if self.settings.study:
            self.draws[index] = draws
        return draws

    def _extras(
        self, index: int, loglik: Any, key: jax.Array, best: Fit, draws: Draws | None
    ) -> dict[str, Any]:
        """The least-squares fit, the forecast and the figures."""
        settings, ahead, found = self.settings, None, {}
        if settings.study:
            from tensir_jax.dynamics.ode.api import least_squares

            return {"least_squares": least_squares(self.model, self.data[index]).params}
        keys = (
            [jax.random.fold_in(key, n) for n in (1, 2)] if settings.horizon or self.folder else []
        )
        if settings.horizon:
            self._say(index, "forecasting.")
            options = {"horizon": settings.horizon, **settings.predicting}
            ahead = forecast(loglik, draws or best, keys[0], **options)
            found["forecast"] = estimates.of_forecast(ahead)
        if self.folder is None:
            return found
        from tensir_jax import plot

        self._say(index, "drawing.")
        if draws is not None:
            figure = plot.posterior(draws, r0=estimates.is_epidemic(loglik))
            save_figure(figure, self._path(index, "posterior.png"))
        if self.binary:
            save_figure(plot.matrix(self.model, best), self._path(index, "matrix.png"))
            return found
        try:
            options = _PLOTTED | settings.predicting
            check = predict(loglik, draws or best, keys[1], **options)
            figure = plot.prediction(check, ahead, names=list(check.columns)[:12])
        except LimitError as error:
            warnings.warn(f"The plot shows the data alone. {error}", TensirWarning, stacklevel=1)
            figure = plot.series(self.data[index], names=self.data[index].names[:12])
        save_figure(figure, self._path(index, "prediction.png"))
        return found

    def _slow_modules(self) -> list[str]:
        sampled, modules = self.settings.sampling is not None, ["optax"]
        modules += ["blackjax", "scipy.special", "tqdm"] if sampled else []
        modules += ["matplotlib.figure"] if self.folder else []
        modules += ["xarray", "h5netcdf"] if self.folder and sampled else []
        return modules + (["diffrax"] if self.settings.study else [])

    def _files(self, index: int) -> list[str]:
        sampled, names = self.settings.sampling is not None, ["window.json"]
        names += ["draws.nc"] if sampled else []
        if not self.settings.study:
            names += ["posterior.png"] if sampled else []
            names += ["matrix.png" if self.binary else "prediction.png"]
        return [self._name(index, name) for name in names]

    def _stored(self, index: int) -> dict[str, Any] | None:
        folder = self.folder
        if folder is None or not all((folder.path / name).is_file() for name in self._files(index)):
            return None
        record = folder.read(self._name(index, "window.json"), "window") or {}
        if record.get("command") != folder.digest:
            return None
        if record.get("outputs") in (None, outputs_digest(self.model)):
            return record.get("window")
        if self.overwrite:
            return None
        raise StorageError(
            f"{folder.path} holds the results of another command, which differs in: model. "
            "Choose another --out, or give --overwrite to replace them."
        )

    def _name(self, index: int, name: str) -> str:
        return f"{self.heads[index]['first'][:7]}/{name}" if self.settings.by_month else name

    def _path(self, index: int, name: str) -> Path:
        assert self.folder is not None
        return self.folder.path / self._name(index, name)

    def _located(self, index: int, error: TensirError) -> TensirError:
        return (
            type(error)(f"{span(self.heads[index])}: {error}") if self.settings.by_month else error
        )

    def _say(self, index: int, text: str) -> None:
        if not self.quiet:
            count = f"[{index + 1}/{len(self.heads)}] " if len(self.heads) > 1 else ""
            say = self.progress.say if self.progress.shown else console.say
            say(f"{count}{span(self.heads[index])}: {text}")
            self.progress.phase(text.split(".")[0].capitalize())


def _rows(data: Any) -> int:
    return len(data if isinstance(data, Series) else next(iter(data.values())))


def _head(data: Any) -> dict[str, Any]:
    first, last = (
        (row_stamp(data, 0), row_stamp(data, -1)) if isinstance(data, Series) else (None, None)
    )
    return {"first": first, "last": last, "rows": _rows(data)}
