"""`tensir-jax simulate`."""

import itertools
from argparse import Namespace
from collections.abc import Iterator

import jax
import numpy as np

from tensir_jax.cli import console, models
from tensir_jax.cli.output_folder import require_free
from tensir_jax.cli.parser import given
from tensir_jax.dynamics.gillespie import simulate
from tensir_jax.errors import ModelError
from tensir_jax.series.series import Series, csv_cell
from tensir_jax.util.files import atomic_path


def run(args: Namespace) -> None:
    model, params, course = models.course(args)
    path = None if args.out is None else require_free(args.out, args.overwrite)
    names = [*model.species, *(r.name for r in model.reactions if args.firings)]
    if taken := {"time", "path"} & set(names):
        raise ModelError(
            f"The table needs the name {taken.pop()} for itself. Rename it in the model."
        )
    options = given(args, "paths", "firings", "max_events", "max_memory")
    lines = _lines(simulate(model, params, jax.random.key(args.seed), **course, **options))
    if path is None:
        while block := "".join(itertools.islice(lines, 10_000)):
            console.write(block)
        return
    with (
        atomic_path(path, overwrite=args.overwrite) as scratch,
        scratch.open("w", encoding="utf-8") as file,
    ):
        file.writelines(lines)


def _lines(series: Series) -> Iterator[str]:
    """CSV. A model's names hold only letters, digits and _, so no cell needs quoting."""
    table = np.stack([np.asarray(series[name]) for name in series], axis=-1)
    several, population = table.ndim == 3, [] if series.population is None else [series.population]
    header = ["time", *["path"] * several, *series.names, *["population"] * len(population)]
    yield ",".join(header) + "\n"
    for number, path in enumerate(table if several else [table], 1):
        for time, row in zip(np.asarray(series.times).tolist(), path.tolist(), strict=True):
            yield ",".join(map(csv_cell, [time, *[number] * several, *row, *population])) + "\n"
