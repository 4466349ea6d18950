"""Where the command line writes: the home folder, denied folders and the compilation cache."""

import errno
import io
import os
import subprocess
import tempfile
import types
from pathlib import Path

import pytest

SIMULATE = "simulate --model model.toml --param rate=1 --start X=0 --times 1"


def test_a_tilde_that_no_shell_has_expanded(cli, monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    for out in ("~/paths.csv", "~$paths.csv"):
        assert cli(SIMULATE, f"--out={out}").status == 0
    assert os.listdir("home") == ["paths.csv"]
    assert sorted(os.listdir()) == ["home", "model.toml", "x.csv", "~$paths.csv"]


@pytest.mark.parametrize("words", [SIMULATE, "fit x.csv --model model.toml"])
def test_a_denied_folder_is_tried_once_as_on_windows(cli, monkeypatch, words):
    """There `os.access` calls any folder writable, so `tempfile` keeps trying other names."""
    tries = []

    def denying(real):
        def opened(path, *args, **kwargs):
            if not isinstance(path, int) and "denied" in Path(path).parts:
                tries.append(path)
                assert len(tries) < 100, "it keeps trying"
                raise PermissionError(errno.EACCES, "Access is denied")
            return real(path, *args, **kwargs)

        return opened

    Path("denied").mkdir()
    monkeypatch.setattr(io, "open", denying(io.open))
    monkeypatch.setattr(os, "open", denying(os.open))
    monkeypatch.setattr(tempfile, "_os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
    cli(words, "--out denied/result").refused("Access is denied")
    assert len(tries) == 1
    with pytest.raises(AssertionError, match="keeps trying"):
        tempfile.mkstemp(dir="denied")


@pytest.mark.slow
def test_a_source_species_needs_no_column(cli):
    text = Path("model.toml").read_text().replace("X = inf", "X = inf\nPool = inf")
    text = text.replace('"rate"', '"rate * Pool"') + "[start]\nX = 0\nPool = 2\n"
    Path("model.toml").write_text(text)
    fit = "fit x.csv --model model.toml --draws 0 --json"
    assert cli(fit).json["windows"][0]["mle"]["rate"] == pytest.approx(14 / 4 / 2)
    Path("x.csv").write_text("time,X,Pool\n0,0,7\n1,3,7\n2,8,7\n3,10,7\n4,14,7\n")
    assert cli(fit).json["windows"][0]["mle"]["rate"] == pytest.approx(14 / 4 / 7)


@pytest.mark.slow
def test_damaged_cache_entries_are_replaced(cli, command, tmp_path):
    def run():
        settings = {"TENSIR_CACHE_DIR": "~/cache", "HOME": str(tmp_path)}
        settings["USERPROFILE"] = str(tmp_path)
        done = subprocess.run(command(SIMULATE), env=os.environ | settings, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout

    paths = run()
    entries = sorted(Path("cache").iterdir(), key=lambda path: -path.stat().st_size)
    for entry, length in zip(entries, (100, 0), strict=False):
        entry.write_bytes(entry.read_bytes()[:length])
    assert run() == paths
    written = [entry.stat() for entry in entries]
    assert min(status.st_size for status in written) > 100
    assert run() == paths
    assert [e.stat().st_mtime_ns for e in entries] == [s.st_mtime_ns for s in written]
