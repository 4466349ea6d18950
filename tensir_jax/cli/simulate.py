"""`tensir-jax simulate`."""

import itertools
from argparse import Namespace

import jax

from tensir_jax.cli import console, models
from tensir_jax.cli.output_folder import require_free
from tensir_jax.cli.parser import given
from tensir_jax.dynamics.gillespie import simulate
from tensir_jax.errors import ModelError
from tensir_jax.series.series import csv_rows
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
    paths = simulate(model, params, jax.random.key(args.seed), **course, **options)
    # A model's names hold only letters, digits and _, so no cell needs quoting.
    lines = (",".join(row) + "\n" for row in csv_rows(paths))
    if path is None:
        while block := "".join(itertools.islice(lines, 10_000)):
            console.write(block)
        return
    with (
        atomic_path(path, overwrite=args.overwrite) as scratch,
        scratch.open("w", encoding="utf-8") as file,
    ):
        file.writelines(lines)
