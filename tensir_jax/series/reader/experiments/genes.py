"""Whole experiments from any source, and one gene's cells out of them."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader.experiments import annotated
from tensir_jax.series.reader.experiments.annotated import Layers
from tensir_jax.series.reader.experiments.matrix import GENE_LABELS, CountMatrix, from_table
from tensir_jax.series.reader.options import ReadOptions, either, listed, option, shown
from tensir_jax.series.reader.read import file_name, report
from tensir_jax.series.reader.selection import filtered, without_totals
from tensir_jax.series.reader.source import load
from tensir_jax.series.reader.table import Table
from tensir_jax.series.series import first_row
from tensir_jax.util.messages import located

SIZE_FACTOR = "size_factor"
_NASCENT = {"U": "unspliced", "M": "spliced"}
"""The layers of velocyto, as the species of `models.bursty(nascent=True)`."""


def read_genes(
    source: Any,
    genes: Sequence[str] | None,
    layer: str | None,
    size_factors: str | None,
    genes_in: str | None,
    options: ReadOptions,
) -> tuple[CountMatrix, np.ndarray | None]:
    """The counts of these genes or of all, and the cells' size factors."""
    with located(file_name(source)):
        taken = [*options.where, *_size_column(size_factors)]
        with _opened(source, genes_in, genes or [], taken, options) as layers:
            matrix = _selected(layers.read(layer or "X"), options)
        values = matrix.counts.data[np.isfinite(matrix.counts.data)]
        if 2 * np.count_nonzero(values != np.abs(np.round(values))) > len(values):
            raise DataError("Most values are not whole numbers from 0. " + _raw_counts(layers))
        sizes = None if size_factors is None else matrix.size_factors(size_factors, options)
        if genes is not None:
            rows = matrix.rows_of(genes)
            matrix = CountMatrix([matrix.genes[i] for i in rows], matrix.counts[rows], matrix.cells)
    parts = [f"{len(matrix.genes):,} genes in {len(matrix.cells):,} cells"]
    parts += [f"layer {shown(layer or 'X')}, of {listed(layers.names)}"] * (len(layers.names) > 1)
    report(source, len(matrix.genes), parts, options)
    return matrix, sizes


def table_of_cells(
    source: Any,
    gene: str | None,
    size_factors: str | None,
    taken: Sequence[str],
    options: ReadOptions,
) -> Table:
    """A table with a row for each cell. It sets `options.columns` to the columns of the counts.

    Those name layers if a `gene` is given, and else genes.
    """
    if gene is None and options.columns is None:
        raise DataError(
            f"The file has many genes. Pick one with {option('gene')}, or fit them all with "
            "tj.fit_genes (--genes all)."
        )
    wanted = [gene] if gene is not None else list((options.columns or {}).values())
    taken = [*taken, *options.where, *_size_column(size_factors)]
    with _opened(source, None, wanted, taken, options) as layers:
        if gene is None:
            places = {name: ("X", own) for name, own in (options.columns or {}).items()}
        else:
            usual = _NASCENT if set(_NASCENT.values()) <= set(layers.names) else {"M": "X"}
            places = {name: (layer, gene) for name, layer in (options.columns or usual).items()}
        needed = dict.fromkeys(layer for layer, _ in places.values())
        matrices = {layer: _selected(layers.read(layer), options) for layer in needed}
    columns, labels = {}, {}
    for name, (layer, own) in places.items():
        matrix, labels[name] = matrices[layer], own if layer == "X" else f"{own}, {layer}"
        columns[labels[name]] = counts = matrix.row(matrix.rows_of([own])[0])
        is_odd = np.isinf(counts) | (
            (counts != np.abs(np.round(counts))) & ~np.isnan(counts) & (not options.measurements)
        )
        if (cell := first_row(is_odd)) is not None:
            is_text = np.isinf(counts[cell])
            cause = (
                "no number. Correct it." if is_text else f"{counts[cell]:g}. {_raw_counts(layers)}"
            )
            raise DataError(f"In {matrix.cells.place(cell)}, {shown(labels[name])} is {cause}")
    first = next(iter(matrices.values()))
    if size_factors is not None:
        together = sum((each.counts for each in list(matrices.values())[1:]), first.counts)
        columns[SIZE_FACTOR] = dataclasses.replace(first, counts=together).size_factors(
            size_factors, options
        )
    options.columns = labels
    kept = [at for at, name in enumerate(first.cells.header) if name not in columns]
    header, cells = ([x[at] for at in kept] for x in (first.cells.header, first.cells.columns))
    return dataclasses.replace(
        first.cells, header=[*columns, *header], columns=[*columns.values(), *cells]
    )


@contextlib.contextmanager
def _opened(
    source: Any, genes_in: Any, wanted: Sequence[str], taken: Sequence[Any], options: ReadOptions
) -> Iterator[Layers]:
    from scipy import sparse

    if genes_in not in (None, "rows", "columns"):
        raise DataError(f"Give {either('genes_in', ('rows', 'columns'))}, not {genes_in!r:.60}.")
    if annotated.is_anndata(source):
        with annotated.opened(source, options) as layers:
            yield layers
        return
    if isinstance(source, np.ndarray) or sparse.issparse(source):
        matrix = _of_array(source, genes_in)
    else:
        # The layout then knows a header such as gene,1,2,3, as it knows day,1,2,3.
        finding = dataclasses.replace(options, time=",".join(GENE_LABELS), bare=True)
        table = source if isinstance(source, Table) else without_totals(load(source, finding))
        matrix = from_table(table, genes_in, wanted, taken, options)

    def only(name: str) -> CountMatrix:
        if name != "X":
            raise DataError(f"There is no layer {shown(name)}. Only AnnData and h5ad have layers.")
        return matrix

    yield Layers(["X"], only)


def _of_array(array: Any, genes_in: str | None) -> CountMatrix:
    from scipy import sparse

    if array.ndim != 2 or array.dtype.kind not in "iuf" or 0 in array.shape:
        raise DataError("An array of counts must have two axes, and hold numbers.")
    if genes_in is None:
        raise DataError('An array has no names. Give genes_in="rows" or genes_in="columns".')
    array = np.ma.filled(array.astype(float), np.nan) if np.ma.isMaskedArray(array) else array
    counts: Any = sparse.csr_array(array if genes_in == "rows" else array.T)
    genes, cells = counts.shape
    unit = "column" if genes_in == "rows" else "row"
    return CountMatrix(
        [str(at) for at in range(genes)], counts, Table([], [], np.arange(1, cells + 1), unit=unit)
    )


def _size_column(size_factors: str | None) -> list[str]:
    return [size_factors] if isinstance(size_factors, str) and size_factors != "total" else []


def _selected(matrix: CountMatrix, options: ReadOptions) -> CountMatrix:
    if options.where and not matrix.cells.header:
        raise DataError(f"The file says nothing of its cells, so leave out {option('where')}.")
    return matrix.of_cells(filtered(matrix.cells, options))


def _raw_counts(layers: Layers) -> str:
    others = f" Its layers are {listed(layers.names)}." * (len(layers.names) > 1)
    return f"The model needs raw counts, before any normalising.{others}"
