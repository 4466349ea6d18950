"""`tensir-jax fit --snapshots --genes`."""

import shutil
from argparse import Namespace
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from tensir_jax.cli import console, models
from tensir_jax.cli.cells.inputs import FOR_SERIES
from tensir_jax.cli.inputs import table_options
from tensir_jax.cli.output_folder import Folder, save_figure
from tensir_jax.errors import ModelError
from tensir_jax.inference.genes.experiment import fit_matrix
from tensir_jax.inference.mcmc.checkpoint import digest
from tensir_jax.series.reader.experiments.genes import read_genes
from tensir_jax.series.reader.options import ReadOptions
from tensir_jax.util.messages import say

if TYPE_CHECKING:
    import pandas as pd

_FOR_ONE_GENE = (
    *("gene", "columns", "cells", "time", "measurements", "population", "fix", "prior"),
    *("observe", "start", "start_time", "covariates", "rtol", "atol"),
)
_FILES = "genes.csv", "bursts.png", "result.json"


def run(args: Namespace) -> None:
    options = table_options(args, "--genes", *FOR_SERIES, *_FOR_ONE_GENE)
    if args.observation:
        raise ModelError("--observation does not apply to --genes. Leave it out.")
    # "sir" is what --model is unless it is given.
    if models.family(args.model) not in ("sir", "telegraph", "bursty") or args.draws or args.l1:
        raise ModelError(
            "--genes finds the maxima of the telegraph and the bursty model. For another model or "
            "for draws, pick one gene with --gene."
        )
    names = [name for word in args.genes for name in word.split(",") if name]
    choices = None if names == ["all"] else names, args.layer, args.size_factors, args.genes_in
    matrix, sizes = read_genes(args.data, *choices, ReadOptions(**options))
    folder = checkpoint = None
    if args.out is not None:
        counts = matrix.counts
        identity = {
            "release": version("tensir-jax"),
            "command": "fit --snapshots --genes",
            "data": digest(
                repr(matrix.genes), counts.shape, counts.data, counts.indices, counts.indptr
            ),
            "size-factors": sizes if sizes is None else digest(sizes),
        }
        folder = Folder(args.out, identity, _FILES, args.overwrite)
        folder.claim()
        checkpoint = folder.path / f"checkpoint-{folder.digest}"
        if any(checkpoint.glob("*.npz")) and not args.quiet:
            say("Resuming.")
    table = fit_matrix(
        matrix, sizes, checkpoint=checkpoint, devices=args.devices, progress=not args.quiet
    )
    summary = _summary(table)
    if folder is None:
        rows = {"rows": table.reset_index().to_dict("records")}
        console.write(console.as_json("genes", summary | rows) if args.json else _as_csv(table))
        return
    from tensir_jax.plot.cells import bursts

    folder.write("genes.csv", _as_csv(table))
    save_figure(bursts(table), folder.path / "bursts.png")
    folder.write("result.json", console.as_json("genes", summary))
    folder.finish()
    for finished in folder.path.glob("checkpoint-" + "[0-9a-f]" * 16):
        shutil.rmtree(finished, ignore_errors=True)
    lines = [[name.replace("_", " "), f"{count:,}"] for name, count in summary.items()]
    console.write(console.as_json("genes", summary) if args.json else console.table(lines))
    if not args.quiet:
        say(f"The results are in {folder.path}.")


def _summary(table: "pd.DataFrame") -> dict[str, Any]:
    better, is_warned = table["model"].tolist(), np.array(table["warning"] != "")
    return {
        "genes": len(table),
        **{name: better.count(name) for name in ("bursty", "telegraph")},
        "not_fitted": better.count(""),
        "fitted_with_a_warning": int(is_warned.sum()) - better.count(""),
    }


def _as_csv(table: "pd.DataFrame") -> str:
    """A name that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    safe = table.rename(index=lambda name: "'" * name.startswith(("=", "+", "-", "@")) + name)
    return safe.to_csv(float_format="%.10g", lineterminator="\n")
