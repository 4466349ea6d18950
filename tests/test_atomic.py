"""Paths, permissions and links, through each public function that writes a file."""

import errno
import os
import stat
from pathlib import Path

import pytest

import tensir_jax as tj

DRAWS = Path(__file__).parent / "released" / "5fe0a26" / "draws.nc"
WRITERS = {
    "series": (lambda path, **how: tj.datasets.eyam().to_csv(path, **how), tj.read_series),
    "model": (lambda path, **how: tj.save_model(tj.models.sir(9), path, **how), tj.load_model),
    "draws": (lambda path, **how: tj.save_draws(tj.load_draws(DRAWS), path, **how), tj.load_draws),
}
each_writer = pytest.mark.parametrize(("write", "read"), WRITERS.values(), ids=WRITERS)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    for name in ("home", "work"):
        (tmp_path / name).mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    return tmp_path / "home"


@each_writer
def test_a_tilde_is_the_home_folder(home, write, read):
    write("~/results/file")
    read(Path("~/results/file"))
    assert (os.listdir(home / "results"), os.listdir()) == (["file"], [])
    with pytest.raises(tj.StorageError, match="exists already"):
        write("~/results/file")


@posix
@each_writer
def test_other_tildes_are_plain_names(home, write, read):
    write("./~/file")
    write("~$draft")
    assert (sorted(os.listdir()), os.listdir(home)) == (["~", "~$draft"], [])


@posix
@each_writer
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_overwriting_keeps_the_mode_and_the_link(home, write, read, mode):
    target = home / "target"
    target.touch()
    os.utime(target, (0, 0))
    target.chmod(mode)
    Path("link").symlink_to("../home/target")
    write("link", overwrite=True)
    read(target)
    assert Path("link").is_symlink()
    assert stat.S_IMODE(target.stat().st_mode) == mode
    assert target.stat().st_mtime > 0
    assert (os.listdir(), os.listdir(home)) == (["link"], ["target"])


@posix
def test_a_private_file_is_private_while_it_is_written_and_whole_if_that_fails(monkeypatch):
    def full(descriptor):
        assert stat.S_IMODE(os.fstat(descriptor).st_mode) == 0o600
        raise OSError(errno.ENOSPC, "No space left")

    Path("file").write_text("mine")
    Path("file").chmod(0o600)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(tj.StorageError, match="No space left"):
        tj.datasets.eyam().to_csv("file", overwrite=True)
    assert (os.listdir(), Path("file").read_text()) == (["file"], "mine")


@posix
def test_only_ordinary_files_are_replaced():
    os.mkfifo("pipe")
    Path("folder").mkdir()
    Path("to-pipe").symlink_to("pipe")
    Path("loop").symlink_to("loop")
    for name in os.listdir():
        before = os.lstat(name).st_mode
        with pytest.raises(tj.StorageError, match=f"Cannot write {name}"):
            tj.datasets.eyam().to_csv(name, overwrite=True)
        assert os.lstat(name).st_mode == before
    assert len(os.listdir()) == 4
