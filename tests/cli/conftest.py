import json
import os
import sys
from typing import NamedTuple

import jax
import pytest

from tensir_jax.cli.main import main

ARRIVALS = """version = 1
name = "arrivals"
[species]
X = inf
[[reactions]]
change = { X = 1 }
rate = "rate"
name = "arrival"
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"JSON with {word}"))

    def refused(self, words):
        assert (self.status, self.out) == (2, ""), self.err
        assert words in self.err
        assert len(self.err.splitlines()) <= 2, "it was refused late, or at length"


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs a command in this process, in a folder with a tiny model and its data."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TENSIR_CACHE_DIR", os.environ.get("TENSIR_CACHE_DIR", ""))
    (tmp_path / "model.toml").write_text(ARRIVALS)
    (tmp_path / "x.csv").write_text(
        "date,x\n2020-04-29,0\n2020-04-30,3\n2020-05-01,8\n2020-05-02,10\n2020-05-03,14\n"
    )

    def run(*words):
        split = [p for word in words for p in (word.split() if isinstance(word, str) else [word])]
        return Outcome(main([str(part) for part in split]), *capsys.readouterr())

    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    before = {name: getattr(jax.config, name) for name in names}
    yield run
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.fixture
def planned(cli, monkeypatch):
    """The job that `fit` makes of these options, which is not run."""

    def plan(words):
        jobs = []

        def stop(job):
            jobs.append(job)
            raise KeyboardInterrupt

        monkeypatch.setattr("tensir_jax.cli.fit_job.FitJob.results", stop)
        outcome = cli("fit --quiet", words)
        assert outcome.status == 130, outcome.err
        return jobs[0]

    return plan


@pytest.fixture
def command():
    return lambda words: [sys.executable, "-m", "tensir_jax", *words.split()]
