"""`tensir-jax solve`."""

from argparse import Namespace

import numpy as np

from tensir_jax.cli import console, models
from tensir_jax.cli.output_folder import require_free, save_figure
from tensir_jax.cli.parser import given
from tensir_jax.dynamics.transient import transient
from tensir_jax.errors import StorageError


def run(args: Namespace) -> None:
    model, params, course = models.course(args)
    path = None if args.plot is None else require_free(args.plot, args.overwrite)
    if path and path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise StorageError(f"The name of the plot must end in .png, .pdf or .svg, not {path.name}.")
    options = given(args, "tol", "max_steps", "max_work", "max_memory")
    law = transient(model, params, **course, **options)
    means = {name: np.asarray(law.mean(name)) for name in law.names}
    sds = {name: np.asarray(law.sd(name)) for name in law.names}
    lost = np.asarray(law.lost)
    if path:
        from tensir_jax import plot

        save_figure(plot.moments(law), path, overwrite=args.overwrite)
    if args.json:
        result = {"model": model.name, "times": args.times, "mean": means, "sd": sds, "lost": lost}
        console.write(console.as_json("solve", result))
        return
    rows = [["time", *(f"{what} {name}" for name in means for what in ("mean", "sd")), "lost"]]
    for row, time in enumerate(args.times):
        cells = (console.number(each[name][row], 7) for name in means for each in (means, sds))
        rows.append([f"{time:.12g}", *cells, console.number(lost[row], 2)])
    console.write(console.table(rows))
