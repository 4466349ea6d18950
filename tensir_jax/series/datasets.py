"""The data sets that come with the package, and the one that it downloads."""

import csv
import os
from pathlib import Path

from tensir_jax.errors import DataError
from tensir_jax.series.reader.read import read_series
from tensir_jax.series.series import Series

AUSTRIA_URL = (
    "https://raw.githubusercontent.com/spang-lab/TenSIR/"
    "332aeac0e827d13160257c2f64a8d8892f8d97a3/cache/data-austria.csv"
)
AUSTRIA_SHA256 = "14aa2e864af1f4f09e8014026425bd92b615227be9fd6a107879feb91d2779af"
AUSTRIA_POPULATION = 8_932_664


def eyam() -> Series:
    """The plague in the village of Eyam in 1666, as counted by Raggett (1982).

    Returns:
        The columns `S` and `I` at 8 times, in months. The population is 261.
    """
    return _shipped("eyam.csv")


def boarding_school() -> Series:
    """Influenza in an English boarding school (British Medical Journal, 4 March 1978).

    Returns:
        The column `in_bed` on days 1 to 14, as in the R package `outbreaks`. The population is 763.
    """
    return _shipped("boarding-school.csv")


def consett() -> Series:
    """Measles in the English town of Consett in 1948, as in King and Ionides' course `sbied`.

    Returns:
        The column `cases`, with the reports of weeks 1 to 42. The population is 38,000.
    """
    return _shipped("consett.csv")


def austria(path: str | os.PathLike[str] | None = None) -> Series:
    """COVID-19 in Austria from 2020-02-26 to 2021-10-12, as reported by BMSGPK and AGES.

    Args:
        path: A copy of the file. By default it is downloaded once, checked against its checksum,
            and kept in the user's cache folder, or in `$TENSIR_JAX_DATA` if that is set.

    Returns:
        The columns `S` and `I` for each day. The population is 8,932,664.

    Raises:
        DataError: The file cannot be downloaded or read.
    """
    source = download_austria('tj.datasets.austria("data-austria.csv")') if path is None else path
    return read_series(source, columns=["S", "I"], population=AUSTRIA_POPULATION, quiet=True)


def _shipped(name: str) -> Series:
    # A wheel has the files inside the package, and a checkout has them beside it.
    package = Path(__file__).resolve().parents[1]
    folder = package / "data" if (package / "data" / name).is_file() else package.parent / "data"
    # Not read_series: these files are tidy, and importing pandas would take longer than a fit.
    with (folder / name).open(encoding="utf-8", newline="") as file:
        table = list(zip(*csv.reader(file), strict=True))
    columns = {head: [*map(float, cells)] for head, *cells in table}
    times, population = columns.pop("time"), int(columns.pop("population")[0])
    return Series(times, columns, population=population)


def download_austria(example: str) -> str:
    """The path of the cached file. If there is none, `example` shows how to supply a copy."""
    import pooch

    folder = os.environ.get("TENSIR_JAX_DATA") or pooch.os_cache("tensir-jax")
    name = "austria-covid19.csv"
    try:
        return pooch.retrieve(
            AUSTRIA_URL,
            f"sha256:{AUSTRIA_SHA256}",
            fname=name,
            path=folder,
            downloader=pooch.HTTPDownloader(timeout=20),  # pyright: ignore[reportArgumentType]
        )
    except (OSError, ValueError) as error:  # the errors of requests are OSErrors
        cause = type(error).__name__ if isinstance(error, OSError) else "wrong checksum"
        raise DataError(
            f"The Austrian counts cannot be downloaded ({getattr(error, 'strerror', '') or cause})."
            f" Fetch {AUSTRIA_URL} some other way. Then give its path, as in {example}, or save it "
            f"as {Path(folder, name)}."
        ) from error
