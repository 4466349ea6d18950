"""The counts of many genes in many cells, as a sparse matrix, and how a table becomes one."""

import dataclasses
import difflib
import re
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader import headers, numerals
from tensir_jax.series.reader.experiments.by_time import with_header
from tensir_jax.series.reader.options import ReadOptions, either, ignored, listed, option, shown
from tensir_jax.series.reader.table import Table, as_name
from tensir_jax.series.series import first_row

GENE_LABELS = ("gene", "genes", "gene_id", "geneid", "gene_name", "symbol", "feature")
_OF_GENES = re.compile(
    r"(gene|feature|transcript|ensembl|entrez|hgnc|mgi)s?(gene)?(id|name|symbol|)s?|symbol"
)
_OF_CELLS = re.compile(r"(cell|barcode|sample|spot)s?(id|name|number|index|barcode)?")
"""The keys of a first column that names genes, and of one that names cells."""
_BARCODE = re.compile(r"[ACGT]{12}")
_ANNOTATION = re.compile(
    r"|unnamed0|index|id|entrez(id)?|chr|start|end|(gene)?length|total|sum|mean"
)
"""The keys of columns of numbers that describe a gene, as those of featureCounts do."""


@dataclasses.dataclass(frozen=True)
class CountMatrix:
    genes: list[str]
    counts: Any
    """A `csr_array` with the axes (gene, cell). NaN is missing, and infinity was unreadable."""
    cells: Table
    """What else is known of each cell, in a row for each."""

    def rows_of(self, names: Sequence[str]) -> list[int]:
        """The exact spelling goes first, and then any letter case."""

        def search(genes: list[str], name: str) -> int:
            found = [at for at, gene in enumerate(genes) if gene == name]
            found = found or [at for at, gene in enumerate(genes) if gene.lower() == name.lower()]
            if len(found) > 1:
                raise DataError(f"{len(found)} genes are named {shown(name)}. Rename all but one.")
            if not found:
                like = difflib.get_close_matches(name, genes)
                hint = f"Similar names: {listed(like)}" if like else f"It has {listed(genes, 5)}"
                raise DataError(f"The file has no gene {shown(name)}. {hint}.")
            return found[0]

        rows = headers.find_all(self.genes, {name: name for name in names}, search)
        return [rows[name] for name in names]

    def row(self, gene: int) -> np.ndarray:
        return self.counts[[gene]].toarray()[0].astype(float)

    def of_cells(self, kept: Table) -> Self:
        """With the cells that are left of `cells`."""
        which = np.flatnonzero(np.isin(self.cells.places, kept.places))
        is_all = len(which) == len(self.cells)
        return self if is_all else type(self)(self.genes, self.counts[:, which], kept)

    def size_factors(self, name: str, options: ReadOptions) -> np.ndarray:
        """A column of `cells`, or for "total" each cell's counts of all genes over their mean."""
        if not isinstance(name, str):
            raise DataError(f'size_factors must be "total" or a column\'s name, not {name!r:.60}.')
        if name == "total":
            values = self.counts.data
            usable = np.where(np.isfinite(values) & (values > 0), values, 0)
            totals = np.bincount(self.counts.indices, usable, len(self.cells))
            sizes = totals / (totals.mean() or 1.0)
        elif (column := headers.find(self.cells.header, name)) is None:
            have = f"Their columns are {listed(self.cells.header)}. " * any(self.cells.header)
            total = option("size_factors", "total")
            raise DataError(f"The cells have no column {shown(name)}. {have}Or give {total}.")
        else:
            sizes = self.cells.checked_numbers(column, options.decimal, False)
        if (cell := first_row(~(sizes > 0))) is not None:
            raise DataError(
                f"The cell in {self.cells.place(cell)} has the size factor {sizes[cell]:g}, which "
                "must be above 0. Leave out empty cells."
            )
        return sizes


def from_table(
    table: Table,
    genes_in: str | None,
    wanted: Sequence[str],
    taken: Sequence[str],
    options: ReadOptions,
) -> CountMatrix:
    """`wanted` are some of the genes, and `taken` the columns that say something else of a cell."""
    from scipy import sparse

    if table.columns[0][0] == "":  # The corner of a header that numbers the cells.
        table = with_header(table, options)
    table.require_whole_rows(len(table.header) - 1)
    header = table.header
    is_text = [
        not table.is_numeric(at) and any(map(_is_filled, table.sample(at)))
        for at in range(len(header))
    ]
    if (genes_in or _orientation(table, is_text, wanted, options)) == "rows":
        label = _label_column(table, is_text, wanted)
        # HTSeq ends its table with rows such as __no_feature.
        table = table.take(np.array([as_name(x)[:2] != "__" for x in table.columns[label]]))
        is_other = [x or _describes_genes(name) for x, name in zip(is_text, header, strict=True)]
        used = [at for at in range(len(header)) if at != label and not is_other[at]]
        genes, counts = [as_name(x) for x in table.columns[label]], _counts(table, used, options).T
        cells = Table([], [], np.array(used) + 1, unit="column")
        options.notes += ["a gene in each row", *ignored(header, {label, *used})]
    else:
        others = {headers.require(header, name) for name in taken}
        others |= {at for at, name in enumerate(header) if is_text[at] or _describes_cells(name)}
        used = [at for at in range(len(header)) if at not in others]
        genes, counts = [header[at] for at in used], _counts(table, used, options)
        names, columns = ([x[at] for at in sorted(others)] for x in (header, table.columns))
        cells = dataclasses.replace(table, header=names, columns=columns, lengths=None)
        options.notes += ["a gene in each column", *ignored(header, {*used})]
    return CountMatrix(genes, sparse.csr_array(counts), cells)


def _is_filled(cell: Any) -> bool:
    return not numerals.is_missing(cell)


def _describes_genes(name: str) -> bool:
    return bool(_ANNOTATION.fullmatch(headers.key(name))) or name.lower() in GENE_LABELS


def _describes_cells(name: str) -> bool:
    key = headers.key(name)
    return key in ("", "unnamed0", "index", "id", "time") or bool(_OF_CELLS.fullmatch(key))


def _orientation(
    table: Table, is_text: list[bool], wanted: Sequence[str], options: ReadOptions
) -> str:
    """Whether the genes are in "rows" or in "columns". Taking cells for genes gives fits too."""
    first, labels = headers.key(table.header[0]), [as_name(x) for x in table.sample(0)]
    if wanted:
        return "rows" if headers.find(table.header, wanted[0]) is None else "columns"
    texts = [headers.key(name) for name, x in zip(table.header, is_text, strict=True) if x]
    if any(map(_OF_GENES.fullmatch, texts)) or table.header[0].lower() in GENE_LABELS:
        return "rows"
    if not any(is_text[:2]) or _OF_CELLS.fullmatch(first) or all(map(_BARCODE.search, labels)):
        return "columns"
    if len(table) < len(table.header) and not _BARCODE.search(table.header[-1]):
        options.doubts.append(
            f"The rows, such as {shown(labels[0])}, are taken to be genes, although there are more "
            f"columns. Say which they are, with {either('genes_in', ('rows', 'columns'))}."
        )
    return "rows"


def _label_column(table: Table, is_text: list[bool], wanted: Sequence[str]) -> int:
    """The column that has the wanted gene, or is named for genes, or else is the first of text."""
    texts = [at for at, x in enumerate(is_text) if x]
    holding = [at for at in texts if wanted and wanted[0] in table.columns[at].tolist()]
    named = [at for at in texts if _OF_GENES.fullmatch(headers.key(table.header[at]))]
    return [*holding, *named, *texts, 0][0]


def _counts(table: Table, columns: list[int], options: ReadOptions) -> Any:
    """A sparse matrix with a row for each of these columns."""
    from scipy import sparse

    if not columns:
        raise DataError(f"None of the columns {listed(table.header)} holds counts.")
    places, values = [], []
    for column in columns:
        numbers, faulty = table.numbers(column, options.decimal, True)
        numbers = np.where(faulty, np.inf, numbers)
        places.append(np.flatnonzero(numbers))
        values.append(numbers[places[-1]])
    starts = np.cumsum([0, *map(len, places)])
    entries = np.concatenate(values), np.concatenate(places), starts
    return sparse.csr_array(entries, shape=(len(columns), len(table)))
