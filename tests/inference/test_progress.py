import io
import sys
import threading

import jax
import pytest

import tensir_jax as tj
from tensir_jax.inference import progress
from tests.inference.toys import Toy, counts


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.written = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def flush(self):
        self.written.set()


def slow_evaluations(monkeypatch, screen):
    """Make each evaluation last until a report has been written from start to end within it."""
    evaluate = Toy.evaluate

    def waiting(*arguments, **options):
        for _ in range(2):
            screen.written.clear()
            assert screen.written.wait(60)
        return evaluate(*arguments, **options)

    monkeypatch.setattr(Toy, "evaluate", waiting)
    monkeypatch.setattr(sys, "stderr", screen)
    for pause in ("FIRST_REPORT", "_REDRAW", "_LONGEST_SILENCE"):
        monkeypatch.setattr(progress, pause, 0.002)


@pytest.mark.parametrize("terminal", [False, True])
def test_a_fit_reports_during_an_evaluation(monkeypatch, terminal):
    slow_evaluations(monkeypatch, screen := Screen(terminal))
    assert tj.fit(counts()).converged
    text = screen.getvalue()
    assert "Finding the maximum: 2 evaluations" in text
    assert "Finding the standard errors" in text
    assert ("\r" in text, "\n" in text) == (terminal, not terminal)


def test_each_phase_of_sampling_reaches_a_log(monkeypatch):
    slow_evaluations(monkeypatch, screen := Screen(False))
    tj.sample(counts(), jax.random.key(0), check_dispersion=False)
    phases = "Finding the mode", "other modes", "Tabulating", "Warm-up", "Sampling", "Checking"
    places = [screen.getvalue().index(phase) for phase in phases]
    assert places == sorted(places)


def test_silence_on_request(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_REPORT", 0.0)
    tj.fit(counts(), progress=False)
    tj.sample(counts(), jax.random.key(0), progress=False, check_dispersion=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("missing", [False, True])
def test_a_closed_log_does_not_cost_the_run(monkeypatch, missing):
    (log := io.StringIO()).close()
    monkeypatch.setattr(sys, "stderr", None if missing else log)
    draws = tj.sample(counts(), jax.random.key(0), check_dispersion=False)
    assert draws.posterior["alpha"].shape == (4, 1000)
