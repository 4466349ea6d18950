import errno
import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tensir_jax.cli import fit_job

FIT = "fit x.csv --model model.toml --out run"
QUICK = f"{FIT} --to 2020-05-01 --draws 0"
RELEASED = Path(__file__).parents[1] / "released" / "5fe0a26" / "fit"


def contents():
    return {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


def test_results_are_replaced_only_when_asked(cli):
    Path("run").mkdir()
    Path("run/result.json").write_text("mine")
    Path("run/notes.txt").write_text("mine")
    cli(QUICK).refused("--overwrite")
    assert cli(FIT, "--by month --draws 0 --overwrite").status == 0
    before = contents()
    cli(QUICK).refused("differs in: data, by")
    assert contents() == before
    assert cli(QUICK, "--overwrite").status == 0
    assert not Path("run/2020-04").exists()
    assert Path("run/notes.txt").read_text() == "mine"
    Path("x.csv").write_text(Path("x.csv").read_text().replace(",3", ",4"))
    cli(QUICK).refused("differs in: data")


def test_a_full_disk_leaves_earlier_results_intact(cli, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    assert cli(QUICK).status == 0
    before = contents()
    monkeypatch.setattr(os, "fsync", full)
    cli(QUICK, "--seed 1 --overwrite").refused("No space left")
    assert contents() == before


def test_ctrl_c_keeps_the_finished_months(cli, monkeypatch):
    fit, calls = fit_job.maximise, []

    def interrupted(*arguments, **options):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return fit(*arguments, **options)

    monkeypatch.setattr(fit_job, "maximise", interrupted)
    stopped = cli(FIT, "--by month --draws 0 --json")
    assert (stopped.status, stopped.out) == (130, "")
    assert "same command again to resume" in stopped.err
    assert len(cli(FIT, "--by month --draws 0 --json").json["windows"]) == 2
    assert len(calls) == 3


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.slow
def test_output_that_cannot_be_written(cli, command):
    reader, writer = os.pipe()
    os.close(reader)
    words = command("simulate --model model.toml --param rate=1 --start X=0 --times 1")
    with open(writer, "w") as pipe, open("/dev/full", "w") as full:
        for line, target, cause in ((words, pipe, "closed"), (command("-h"), full, "No space")):
            done = subprocess.run(line, stdout=target, stderr=subprocess.PIPE, text=True)
            assert done.returncode == 2
            assert cause in done.stderr
            assert len(done.stderr.splitlines()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_a_stopped_process_resumes_with_the_same_draws(cli, command, tmp_path, stop):
    words = "fit x.csv --model model.toml --by month --draws 20000 --devices 2 --json --out"
    env = os.environ | {"TENSIR_CACHE_DIR": os.environ["TENSIR_CACHE_DIR"] or str(tmp_path / "c")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": env}
    with subprocess.Popen(command(f"{words} run"), **pipes) as process:
        while process.poll() is None and not any(Path("run").glob("2020-05/*/checkpoint.npz")):
            time.sleep(0.005)
        process.send_signal(getattr(signal, stop))
        errors = process.communicate()[1]
    assert process.returncode == {"SIGKILL": -9, "SIGINT": 130}[stop], errors
    assert "Traceback" not in errors
    assert not Path("run/result.json").exists()
    resumed = subprocess.run(command(f"{words} run"), check=True, **pipes)
    assert "2020-05-01: finished earlier" in resumed.stderr
    assert "2020-05-03: resuming" in resumed.stderr
    # In a process of its own too. The command gives BLAS one thread, and two round differently.
    unbroken = subprocess.run(command(f"{words} unbroken"), check=True, **pipes)
    assert json.loads(resumed.stdout) == json.loads(unbroken.stdout)


@pytest.mark.slow
def test_an_edited_derived_output_is_another_model(cli):
    model, words = Path("model.toml").read_text(), f"{FIT} --to 2020-05-01 --draws 0 --out run"
    Path("model.toml").write_text(model + '[derived]\nseen = "X"\n')
    assert cli(words).status == 0
    Path("model.toml").write_text(model + '[derived]\nseen = "2 * X"\n')
    cli(words).refused("differs in: model")
    assert "finished earlier" not in cli(words, "--overwrite").err


def forbid_fitting(monkeypatch):
    for name in ("maximise", "sample_arrays"):
        monkeypatch.setattr(fit_job, name, lambda *_, **__: pytest.fail("the work was repeated"))


def test_a_later_release_draws_a_released_fits_pictures_from_its_draws(cli, monkeypatch):
    shutil.copytree(RELEASED, "run")
    before, words = contents(), "fit eyam --chains 2 --draws 100 --out run"
    forbid_fitting(monkeypatch)
    monkeypatch.setattr("tensir_jax.cli.settings.version", lambda _: "99.0")
    outcome = cli(words, "--json")
    stored = json.loads(before.pop(Path("run/result.json")))
    assert outcome.json["windows"] == stored["windows"]
    assert f"Warning: {stored['windows'][0]['warnings'][0]}" in outcome.err
    assert before.items() <= contents().items()
    for picture in ("posterior.png", "prediction.png"):
        assert Path("run", picture).read_bytes().startswith(b"\x89PNG")
    cli(words, "--seed 1").refused("differs in: seed.")


@pytest.mark.parametrize(
    ("words", "picture"),
    [
        (f"{QUICK} --forecast 1", "prediction.png"),
        (f"{FIT} --by month --draws 0", "2020-05/prediction.png"),
        ("fit m.csv --model mutual-hazard --l1 50 --out run", "matrix.png"),
        pytest.param(f"{FIT} --draws 200 --forecast 1", "prediction.png", marks=pytest.mark.slow),
    ],
)
def test_a_lost_picture_is_drawn_again_as_it_was(cli, monkeypatch, words, picture):
    Path("m.csv").write_text("A,B\n0,0\n0,0\n1,0\n0,1\n1,1\n")
    printed, before = cli(words).out, contents()
    Path("run", picture).unlink()
    forbid_fitting(monkeypatch)
    assert cli(words).out == printed
    assert contents() == before
