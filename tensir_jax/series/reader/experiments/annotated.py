"""Count matrices from an AnnData, or from an h5ad file, of which only the needed parts are read."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.errors import DataError, LimitError, TensirError
from tensir_jax.series.reader.experiments.matrix import CountMatrix
from tensir_jax.series.reader.options import ReadOptions, listed, option, shown
from tensir_jax.series.reader.source import load
from tensir_jax.series.reader.table import Table
from tensir_jax.util.files import user_path
from tensir_jax.util.limits import in_bytes

_HDF5 = b"\x89HDF\r\n\x1a\n"


class Layers(NamedTuple):
    """The matrices of one experiment. The main one is named "X"."""

    names: list[str]
    read: Callable[[str], CountMatrix]


def is_anndata(source: Any) -> bool:
    """Whether it is an AnnData, or a file that starts as HDF5 does."""
    if not isinstance(source, str | os.PathLike):
        return hasattr(source, "layers") and hasattr(source, "var_names")
    with contextlib.suppress(OSError, ValueError):
        if (path := user_path(source)).is_file():  # A look at a pipe would use up its start.
            with path.open("rb") as file:
                return file.read(len(_HDF5)) == _HDF5
    return False


@contextlib.contextmanager
def opened(source: Any, options: ReadOptions) -> Iterator[Layers]:
    if not isinstance(source, str | os.PathLike):
        stored = {"X": source.X, **{name: x for name, x in source.layers.items() if name}}
        yield _layers(stored, lambda matrix: matrix, source.obs, source.var_names, options)
        return
    import h5py

    try:
        from anndata.io import read_elem
    except ImportError:
        raise DataError(
            "An h5ad file needs the package anndata. Install it with: "
            "pip install 'tensir-jax[anndata]'"
        ) from None

    def read(element: Any) -> Any:
        with _as_data_error():
            _require_room(element, options)
            return read_elem(element)

    with _as_data_error():
        file: Any = h5py.File(user_path(source), "r")
    with file:
        if "obs" not in file or "var" not in file:
            raise DataError("This is an HDF5 file, but not h5ad. Save it with anndata or Scanpy.")
        with _as_data_error():
            stored = {"X": file.get("X"), **file.get("layers", {})}
            genes = read(file["var"]).index
        yield _layers(stored, read, read(file["obs"]), genes, options)


@contextlib.contextmanager
def _as_data_error() -> Iterator[None]:
    """A damaged file can make the libraries raise anything."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (TensirError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"The h5ad file cannot be read: {error!s:.200}. If it is whole, open it with "
            "anndata.read_h5ad and save it again."
        ) from None


def _require_room(element: Any, options: ReadOptions) -> None:
    def size(part: Any) -> int:
        return part.nbytes if hasattr(part, "nbytes") else sum(map(size, part.values()))

    if (needed := size(element)) > options.max_size:
        raise LimitError(
            f"Unpacked, {shown(element.name)} has {in_bytes(needed)}, and the limit is "
            f"{in_bytes(options.max_size)}. Raise {option('max_size')}."
        )


def _layers(
    stored: dict[str, Any], read: Callable[[Any], Any], obs: Any, genes: Any, options: ReadOptions
) -> Layers:
    from scipy import sparse

    names = [name for name, matrix in stored.items() if matrix is not None]
    if not len(obs) or not len(genes):
        raise DataError(f"The experiment has {len(obs)} cells and {len(genes)} genes.")
    # A column that is never empty keeps every cell in the table.
    table = load(obs.reset_index(drop=True).assign(**{"": 1}), options)
    cells = Table(table.header[:-1], table.columns[:-1], table.places)

    def matrix(name: str) -> CountMatrix:
        if name not in names:
            raise DataError(f"There is no layer {shown(name)}. The layers are {listed(names)}.")
        found = read(stored[name])
        with _as_data_error():
            counts = sparse.csr_array(found.to_memory() if hasattr(found, "to_memory") else found)
            counts.check_format()
        if counts.shape != (len(cells), len(genes)) or np.iscomplexobj(counts):
            raise DataError(f"The layer {shown(name)} has no count for each cell and gene.")
        return CountMatrix([str(gene) for gene in genes], counts.T.tocsr(), cells)

    return Layers(names, matrix)
