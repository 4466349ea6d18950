"""Draws as an ArviZ object, and as a netCDF file that every supported ArviZ reads."""

import io
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.atomic import atomic_path
from tensir_jax.errors import ModelError, StorageError

VERSION = 1
_VERSION_ATTR = "tensir_jax_format"


class Draws(NamedTuple):
    """The groups of the ArviZ object as NumPy arrays, which need no slow import."""

    posterior: dict[str, np.ndarray]
    sample_stats: dict[str, np.ndarray]
    log_likelihood: np.ndarray  # chains × draws × intervals
    fixed: dict[str, np.ndarray]
    attrs: dict[str, Any]

    @property
    def warnings(self) -> list[str]:
        return self.attrs["warnings"].splitlines()


def to_arviz(draws: Draws) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` under ArviZ 1.x."""
    return _from_tree(_as_tree(draws))


def save_draws(draws: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the result of `sample` to a netCDF file, which appears whole or not at all.

    Args:
        draws: The result of `sample`.
        path: The file to write, by custom with the suffix `.nc`.
        overwrite: Whether to replace a file that exists.

    Raises:
        StorageError: The file exists already, or cannot be written.
    """
    tree = _as_tree(draws)
    tree.attrs = {**tree.attrs, _VERSION_ATTR: VERSION}
    with atomic_path(path, overwrite=overwrite) as scratch:
        # HDF5 reports a full disk late or not at all, so it writes to memory.
        content = io.BytesIO()
        tree.to_netcdf(content, engine="h5netcdf")
        scratch.write_bytes(content.getvalue())


def load_draws(path: str | os.PathLike[str]) -> Any:
    """Read a file from `save_draws`, whichever version of ArviZ was installed when it was written.

    Args:
        path: The file to read.

    Returns:
        The draws in memory, as `sample` returns them.

    Raises:
        StorageError: The file is missing or damaged, holds something else, or has a newer format.
    """
    import xarray

    path = Path(path)
    if not path.is_file():
        raise StorageError(f"There is no file {path}. Check the path.")
    try:
        with xarray.open_datatree(path.resolve(), engine="h5netcdf", phony_dims="sort") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise StorageError(f"Cannot read {path}: it is damaged, or is not netCDF.") from error
    version = tree.attrs.pop(_VERSION_ATTR, None)
    if not isinstance(version, int | np.integer):
        raise StorageError(f"{path} was not written by tj.save_draws. Try arviz.from_netcdf.")
    if version > VERSION:
        raise StorageError(
            f"{path} has format version {version}, and this tensir-jax reads version {VERSION}. "
            "Upgrade tensir-jax to read it."
        )
    return _from_tree(tree)


def _as_tree(draws: Any) -> Any:
    """A new `DataTree` with the groups of `Draws` or of either kind of ArviZ object."""
    import xarray

    if not isinstance(draws, Draws):
        if not hasattr(draws, "posterior"):
            raise ModelError(f"Expected the result of tj.sample, not {type(draws).__name__}.")
        return draws.copy() if isinstance(draws, xarray.DataTree) else draws.to_datatree()

    def group(arrays: dict[str, np.ndarray], leading: tuple[str, ...]) -> xarray.Dataset:
        variables = {
            name: ((*leading, *(f"{name}_dim_{i}" for i in range(x.ndim - len(leading)))), x)
            for name, x in arrays.items()
        }
        dataset = xarray.Dataset(variables)
        return dataset.assign_coords({dim: np.arange(n) for dim, n in dataset.sizes.items()})

    by_draw = ("chain", "draw")
    groups = {
        "posterior": group(draws.posterior, by_draw).assign_attrs(draws.attrs),
        "sample_stats": group(draws.sample_stats, by_draw),
        "log_likelihood": group({"counts": draws.log_likelihood}, (*by_draw, "interval")),
    }
    if draws.fixed:
        groups["constant_data"] = group(draws.fixed, ())
    return xarray.DataTree.from_dict(groups)


def _from_tree(tree: Any) -> Any:
    from importlib.metadata import version

    # The object of ArviZ 1.x is xarray's own, so ArviZ itself need not be imported.
    if not version("arviz").startswith("0."):
        return tree
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return getattr(arviz, "InferenceData").from_datatree(tree)  # noqa: B009 (absent from 1.x)
