"""Draws as an ArviZ object, and as a netCDF file that every supported ArviZ reads."""

import io
import os
import sys
import tempfile
import warnings
from collections.abc import Collection
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.errors import ModelError, StorageError
from tensir_jax.util.files import atomic_path, user_path

VERSION = 1
_VERSION_ATTR = "tensir_jax_format"
_BY_DRAW = ("chain", "draw")


class Draws(NamedTuple):
    """The groups of the ArviZ object as NumPy arrays, which need no slow import."""

    posterior: dict[str, np.ndarray]
    sample_stats: dict[str, np.ndarray]
    log_likelihood: np.ndarray | None  # chains × draws × intervals, if those are known
    fixed: dict[str, np.ndarray]
    attrs: dict[str, Any]
    warnings: tuple[str, ...] = ()  # `attrs` has them too, as plain text


def to_arviz(draws: Draws) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` under ArviZ 1.x."""
    return _from_tree(_as_tree(draws))


def stored_name(name: str, names: Collection[str]) -> str:
    """What the ArviZ object calls a free parameter. `names` has the fixed ones too."""
    return _unused(name, {*_BY_DRAW, *names}) if name in _BY_DRAW else name


def renaming_notes(free: Collection[str], names: Collection[str]) -> list[str]:
    """Warnings about the free parameters that cannot keep their names."""
    return [
        f"ArviZ keeps the name {name} for an axis, so the draws of that parameter are stored as "
        f"{stored_name(name, names)}."
        for name in free
        if name in _BY_DRAW
    ]


def import_arviz() -> Any:
    """ArviZ 0.x, or None under 1.x, whose object is xarray's own. Either way xarray is imported."""
    from importlib.metadata import version

    import_module("xarray")
    if not version("arviz").startswith("0."):
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            return import_module("arviz")
        except OSError:
            # ArviZ 0.23 notes the date of that warning in the user's cache folder, and fails to
            # import if it cannot. Lend it another folder.
            from unittest import mock

            with (
                tempfile.TemporaryDirectory() as folder,
                mock.patch("platformdirs.user_cache_dir", return_value=folder),
            ):
                # The failed import left submodules that a second one would not bind again.
                for name in [name for name in sys.modules if name.startswith("arviz.")]:
                    del sys.modules[name]
                return import_module("arviz")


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

    path = user_path(path)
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
        variables = {}
        for name, x in arrays.items():
            axes = [_unused(f"{name}_dim_{i}", arrays) for i in range(x.ndim - len(leading))]
            variables[name] = (*leading, *axes), x
        dataset = xarray.Dataset(variables)
        return dataset.assign_coords({dim: np.arange(n) for dim, n in dataset.sizes.items()})

    names = [*draws.posterior, *draws.fixed]
    posterior = {stored_name(name, names): x for name, x in draws.posterior.items()}
    groups = {
        "posterior": group(posterior, _BY_DRAW).assign_attrs(draws.attrs),
        "sample_stats": group(draws.sample_stats, _BY_DRAW),
    }
    if draws.log_likelihood is not None:
        groups["log_likelihood"] = group({"counts": draws.log_likelihood}, (*_BY_DRAW, "interval"))
    if draws.fixed:
        groups["constant_data"] = group(draws.fixed, ())
    return xarray.DataTree.from_dict(groups)


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _from_tree(tree: Any) -> Any:
    arviz = import_arviz()
    return tree if arviz is None else arviz.InferenceData.from_datatree(tree)
