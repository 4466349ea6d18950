"""`fit_genes`: the genes in batches, which are spread over the devices and saved as they end."""

import contextlib
import os
import queue
import threading
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from tensir_jax.errors import DataError, ModelError
from tensir_jax.inference.genes import estimates
from tensir_jax.inference.genes.search import Maxima, maxima
from tensir_jax.inference.mcmc.checkpoint import digest
from tensir_jax.inference.progress import Progress
from tensir_jax.series.reader.experiments.genes import read_genes
from tensir_jax.series.reader.experiments.matrix import CountMatrix
from tensir_jax.series.reader.options import MAX_SIZE, ReadOptions
from tensir_jax.util.devices import in_threads
from tensir_jax.util.files import atomic_path, user_path
from tensir_jax.util.limits import require_count

if TYPE_CHECKING:
    import pandas as pd

_FORMAT = "tensir-jax genes, version 1"
_BATCH = 256
"""The genes that are searched and saved together. That takes about a second."""
_HIGHEST_COUNT = 20_000
"""The time grows with a gene's highest count, and at this one it is about a minute."""


def fit_genes(
    source: Any,
    *,
    genes: Sequence[str] | None = None,
    layer: str | None = None,
    size_factors: str | None = None,
    genes_in: Literal["rows", "columns"] | None = None,
    where: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: int | None = None,
    progress: bool = True,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_size: float = MAX_SIZE,
) -> "pd.DataFrame":
    """Fit the telegraph model and the bursty model to each gene of an experiment, at rest.

    Rates are in units of the rate of decay. A gene that cannot be fitted gets a warning in its row,
    and stops nothing. It enters 64-bit mode itself.

    Args:
        source: A CSV, TSV, xlsx or h5ad file, a DataFrame, an AnnData, or a dense or sparse array.
        genes: The names of some genes. The default is all.
        layer: The layer of an AnnData that has the raw counts. The default is `X`.
        size_factors: "total", or the name of a column of the cells. Each cell then captures
            molecules in proportion to its total count or to that column, and the estimates are
            those of a cell of the mean size.
        genes_in: Where a table or an array has its genes. By default a table's names tell.
        where: Keep the cells that have these values in these columns.
        checkpoint: A folder that keeps finished genes, so that the same call goes on after a kill.
        devices: The CPU cores or the GPUs to use. The default is all.
        progress: Whether to report what was read, and how far the fits are, on standard error.
        decimal: This and the rest are as in `read_snapshots`.
        separator: The character between the cells of a text file.
        encoding: The encoding of a text file.
        sheet: The sheet of a workbook.
        max_size: The most bytes that a file, or an unpacked matrix, may have.

    Returns:
        A row for each gene, with the better `model`, its `burst_size` and `burst_frequency`, each
        model's estimates and log-likelihood, 95% intervals, and any `warning`.

    Raises:
        DataError: The source is unreadable, or does not hold raw counts.
    """
    if genes is not None:
        genes = None if isinstance(genes, str) and genes == "all" else np.ravel(genes).tolist()
    if genes is not None and not (genes and all(isinstance(name, str) for name in genes)):
        raise DataError(f"genes must be a list of names, not {genes!r:.60}.")
    plain = {"decimal": decimal, "separator": separator, "encoding": encoding, "sheet": sheet}
    given: Any = {"where": where, "max_size": max_size, "quiet": not progress, **plain}
    matrix, sizes = read_genes(source, genes, layer, size_factors, genes_in, ReadOptions(**given))
    return fit_matrix(matrix, sizes, checkpoint=checkpoint, devices=devices, progress=progress)


def fit_matrix(
    matrix: CountMatrix,
    sizes: np.ndarray | None,
    *,
    checkpoint: str | os.PathLike[str] | None,
    devices: int | None,
    progress: bool,
) -> "pd.DataFrame":
    """`fit_genes`, for counts that have been read. Only a batch of genes is ever dense."""
    import pandas as pd

    free, lock = _workers(devices), threading.Lock()
    factors = np.ones(len(matrix.cells)) if sizes is None else sizes / sizes.mean()
    # Genes of similar counts need as many levels.
    order = np.argsort(np.ravel(matrix.counts.max(axis=1).toarray()), kind="stable")
    rows: dict[int, dict[str, Any]] = {}

    def fit_batch(batch: np.ndarray) -> None:
        counts = dict(
            zip(batch.tolist(), matrix.counts[batch].toarray() * np.float64(1), strict=True)
        )
        found = {gene: _described(own) for gene, own in counts.items()}
        if usable := [gene for gene in counts if not found[gene]["warning"]]:
            device = free.get()
            try:
                with jax.default_device(device):
                    best = _kept_maxima([counts[gene] for gene in usable], factors, checkpoint)
            finally:
                free.put(device)
            for gene, *own in zip(usable, *best, strict=True):
                found[gene] |= estimates.row(counts[gene], factors, Maxima(*own))
        with lock:
            rows.update(found)
            reporter.steps("Fitting genes", len(rows), len(order))

    with Progress(progress) as reporter:
        reporter.steps("Fitting genes", 0, len(order))
        in_threads(fit_batch, np.split(order, range(_BATCH, len(order), _BATCH)), free.qsize())
    index = pd.Index(matrix.genes, name="gene")
    table = pd.DataFrame([rows[gene] for gene in range(len(order))], index, [*estimates.COLUMNS])
    return table.assign(model=[rows[gene].get("model", "") for gene in range(len(order))])


def _workers(devices: int | None) -> queue.SimpleQueue[Any]:
    """A device for each thread. On a CPU all threads share one, and so its compiled programs."""
    found = jax.local_devices()
    if devices is not None:
        require_count(1, devices=devices)
    if found[0].platform == "cpu":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        found = found[:1] * (devices or cores or 1)
    elif devices is not None and devices > len(found):
        raise ModelError(f"devices is {devices}, but JAX finds only {len(found)}.")
    free = queue.SimpleQueue()
    for device in found[:devices]:
        free.put(device)
    return free


def _described(counts: np.ndarray) -> dict[str, Any]:
    """A gene's cells and mean, and why it cannot be fitted, if so."""
    seen, warning = counts[~np.isnan(counts)], ""
    if np.isinf(seen).any():
        return {"cells": len(seen), "warning": "A cell's count is not a number."}
    if len(odd := seen[seen != np.abs(np.round(seen))]):
        warning = f"A cell has {odd[0]:g}, which is not a whole number from 0."
    elif not seen.any():
        warning = "No cell has a molecule."
    elif len(seen) < 3:
        warning = "Fewer than three cells have a count."
    elif seen.max() > _HIGHEST_COUNT:
        warning = f"A cell has {seen.max():,.0f} molecules, and the limit is {_HIGHEST_COUNT:,}."
    return {"cells": len(seen), "mean": seen.mean() if len(seen) else np.nan, "warning": warning}


def _kept_maxima(genes: list[np.ndarray], sizes: np.ndarray, folder: Any) -> Maxima:
    """A file is named by a hash of its counts, so it can never be taken for that of others."""
    if folder is None:
        return maxima(genes, sizes)
    path: Path = user_path(folder) / f"genes-{digest(_FORMAT, genes, sizes)[:32]}.npz"
    unreadable = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
    with contextlib.suppress(*unreadable), path.open("rb") as file, np.load(file) as stored:
        return Maxima(*(stored[name] for name in Maxima._fields))
    found = maxima(genes, sizes)
    with atomic_path(path, overwrite=True) as scratch:
        np.savez(scratch, format=_FORMAT, **found._asdict())
    return found
