"""Messages that name an option, which Python and the command line spell differently.

    raise LimitError("Take a shorter time, or raise " + mention("max_steps") + ".")

reads "max_steps" in Python and "--max-steps" on the command line. Join such text with `+`, because
an f-string makes plain text of it, which the command line prints as it is.
"""

import contextlib
import sys
from collections.abc import Iterator

from tensir_jax.errors import TensirError


class Message(str):
    """Text in Python's wording, with its wording for the command line.

    `options` has the options that it is about, each with the value in question or None.
    """

    command_line: str
    options: dict[str, str | None]

    def __new__(
        cls, text: str, command_line: str | None = None, **options: str | None
    ) -> "Message":
        message = super().__new__(cls, text)
        message.command_line = text if command_line is None else command_line
        message.options = options
        return message

    def __add__(self, other: str) -> "Message":
        options = self.options | options_of(other)
        return Message(f"{self}{other}", with_flags(self) + with_flags(other), **options)

    def __radd__(self, other: str) -> "Message":
        return Message(other) + self

    def __str__(self) -> str:
        # So that `str(error)` keeps both wordings.
        return self


def mention(spelling: str) -> Message:
    """An option as Python spells it: 'max_steps', 'observe=' or 'method="auto"'."""
    name, _, value = spelling.replace('"', "").partition("=")
    return Message(spelling, f"{flag(name)} {value}".strip(), **{name: value or None})


def flag(name: str) -> str:
    """The command line's name for an option."""
    return "--" + {"first": "from", "last": "to"}.get(name, name.replace("_", "-"))


def with_flags(message: object) -> str:
    """An error, a warning or any text in the wording of the command line."""
    return getattr(str(message), "command_line", str(message))


def options_of(message: object) -> dict[str, str | None]:
    """The options that an error, a warning or any text is about."""
    return getattr(str(message), "options", {})


@contextlib.contextmanager
def located(place: str | None) -> Iterator[None]:
    """Start the package's errors with the place of the fault, such as the name of a file."""
    try:
        yield
    except TensirError as error:
        if place is not None:
            error.args = (f"{place}: " + str(error),)
        raise


def say(text: str) -> None:
    """Print to standard error. A closed stream must not stop the work."""
    with contextlib.suppress(OSError, ValueError):
        if sys.stderr is not None:
            print(text, file=sys.stderr, flush=True)
