"""What a long call is doing, on standard error.

A thread of its own writes the reports, so they go on while one compilation or one evaluation of
the likelihood takes minutes. A terminal has one line, which is redrawn. A log file or a notebook
gets whole lines, which come less often as the call goes on.
"""

import contextlib
import dataclasses
import shutil
import sys
import threading
import time
from typing import Self

FIRST_REPORT = 3.0
"""Seconds. A call that ends sooner has no need to report."""
_REDRAW = 0.25
"""Seconds between reports on a terminal."""
_LONGEST_SILENCE = 30.0
"""Seconds between lines in a log. An hour's run then writes about 130."""


@dataclasses.dataclass
class _Phase:
    name: str
    total: int | None = None
    """The steps of the phase, where that is known. Other phases count evaluations."""
    first: int = 0
    done: int = 0
    began: float = dataclasses.field(default_factory=time.monotonic)

    def describe(self) -> str:
        from tqdm import tqdm

        seconds = time.monotonic() - self.began
        if self.total is not None:
            layout = "{desc}: {n} of {total} steps [{elapsed}, {remaining} left]"
            style = {"prefix": self.name, "bar_format": layout, "initial": self.first}
            return tqdm.format_meter(self.done, self.total, seconds, **style)
        count = f": {self.done} evaluation{'s' * (self.done > 1)}" if self.done else ""
        return f"{self.name}{count} [{tqdm.format_interval(seconds)}]"


class Progress:
    """Reports the current phase for as long as its `with` block lasts, if `shown`."""

    def __init__(self, shown: bool = False) -> None:
        self.shown, self._phase = bool(shown), _Phase("Starting")
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._keep_reporting, daemon=True)
        self._drawn = 0
        """The length of the unfinished line on the terminal."""

    def __enter__(self) -> Self:
        if self.shown:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self.shown:
            self._ended.set()
            self._thread.join()
            if self._drawn:
                self._write("", end="\r")

    def phase(self, name: str) -> None:
        """Begin a phase whose length is not known."""
        self._phase = _Phase(name)

    def steps(self, name: str, done: int, total: int) -> None:
        """Begin a phase of `total` steps, or go on with it."""
        if self._phase.name == name:
            self._phase.done = done
            return
        self._phase = _Phase(name, total, done, done)
        if self.shown:
            self._report()

    def evaluated(self, count: int = 1) -> None:
        """Count evaluations of the likelihood."""
        if self._phase.total is None:
            self._phase.done += count

    def say(self, text: str) -> None:
        """Write a line that stays."""
        if self.shown:
            self._write(text, end="\n")

    def _keep_reporting(self) -> None:
        began, pause = time.monotonic(), FIRST_REPORT
        while not self._ended.wait(pause):
            self._report()
            # The pause is a share of the time so far, so a log grows slowly in a long run.
            in_log = min(max(FIRST_REPORT, (time.monotonic() - began) / 6), _LONGEST_SILENCE)
            pause = _REDRAW if _on_terminal() else in_log

    def _report(self) -> None:
        text = self._phase.describe()
        if _on_terminal():
            # A line that wraps cannot be redrawn.
            self._write(text[: shutil.get_terminal_size().columns - 1], end="")
        else:
            self._write(text, end="\n")

    def _write(self, text: str, end: str) -> None:
        # A full or closed log must not cost the run.
        with self._lock, contextlib.suppress(OSError, ValueError, AttributeError):
            line = f"\r{text:<{self._drawn}}" if self._drawn else text
            self._drawn = 0 if end else len(text)
            sys.stderr.write(line + end)
            sys.stderr.flush()


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (ValueError, AttributeError):
        return False
