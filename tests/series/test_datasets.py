import hashlib
import http.server
import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tensir_jax as tj
from tensir_jax.series import datasets
from tensir_jax.series.series import row_stamp

CONTENT = (
    b"Time,AnzahlFaelleSum,AnzahlTotSum,AnzahlGeheiltSum\n2020-01-01,4,0,0\n2020-01-02,9,1,2\n"
)


def test_eyam(reference):
    series, expected = tj.datasets.eyam(), reference("eyam")
    assert_array_equal([series.times, series["S"], series["I"]], [expected[k] for k in "tSI"])
    assert series.population == 261


def test_boarding_school(reference):
    series, expected = tj.datasets.boarding_school(), reference("networks")["boarding_school"]
    assert_array_equal([series.times, series["in_bed"]], [expected["days"], expected["in_bed"]])
    assert (series.names, series.population) == (("in_bed",), 763)


def test_consett():
    series = tj.datasets.consett()
    assert_array_equal(series.times, np.arange(1, 43))
    assert (series.names, series.population) == (("cases",), 38000)
    assert (series["cases"].sum(), series["cases"][17]) == (521, 75)


@pytest.mark.slow
def test_shipped_data_and_the_reader_load_no_heavy_library():
    code = (
        "import sys, tensir_jax as tj; tj.read_series;"
        "print(len(tj.datasets.eyam()), len(tj.datasets.boarding_school()),"
        "{'pandas', 'pooch', 'openpyxl'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "8 14 set()"


def test_austria_from_a_path(shared):
    path = shared / "data" / "austria-covid19.csv"
    assert hashlib.sha256(path.read_bytes()).hexdigest() == datasets.AUSTRIA_SHA256
    cases, deaths, recoveries = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3)).T
    series = tj.datasets.austria(path)
    assert_array_equal([series["S"], series["I"]], [8932664 - cases, cases - deaths - recoveries])
    assert (row_stamp(series, 0), row_stamp(series, -1)) == ("2020-02-26", "2021-10-12")


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Stands in for the real host. It sends `.content`, or hangs up if that is None."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if server.content is not None:
                self.send_response(200)
                self.end_headers()
                self.wfile.write(server.content)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        monkeypatch.setattr(datasets, "AUSTRIA_URL", f"http://127.0.0.1:{server.server_port}/a.csv")
        monkeypatch.setattr(datasets, "AUSTRIA_SHA256", hashlib.sha256(CONTENT).hexdigest())
        monkeypatch.setenv("TENSIR_JAX_DATA", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server
        server.shutdown()
        thread.join()


def test_austria_is_downloaded_once(server):
    for server.content in (CONTENT, None):
        assert_array_equal(tj.datasets.austria()["I"], [4, 6])


@pytest.mark.parametrize(("content", "cause"), [(None, "Connection"), (b"other", "wrong checksum")])
def test_a_failed_download_says_how_to_supply_the_file(server, tmp_path, content, cause):
    server.content = content
    with pytest.raises(tj.DataError, match=rf"{cause}.*tj.datasets.austria\(.*save it as"):
        tj.datasets.austria()
    assert not list(tmp_path.iterdir())
