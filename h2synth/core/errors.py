"""The errors and warnings that h2synth raises."""

import difflib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager


class H2SynthError(Exception):
    """Base of every error that h2synth raises on purpose."""


class InputError(H2SynthError, ValueError):
    """An argument or a file is malformed. The message names the place and the remedy."""

    # The files and subsystems that its message names already.
    places: tuple[str, ...] = ()


class InconsistentDataError(InputError):
    """No plant fits the data together with the noise bound, prior, graph and known entries.

    Attributes
    ----------
    subsystem : str
        The subsystem whose data do not fit.
    noise_factor : float
        The least factor on the noise amplitude at which they would, or inf if there is none.
    """

    def __init__(self, message: str, subsystem: str = "", noise_factor: float = float("inf")) -> None:
        super().__init__(message)
        self.subsystem = subsystem
        self.noise_factor = noise_factor


class UnsupportedProgramError(InputError):
    """A solver cannot take this program. The message says why."""


class UnsuitedModelError(UnsupportedProgramError):
    """A method cannot design on this model, though it may on another."""


class BeyondExactCheckError(InputError):
    """The exact check has no definition of a set that a user wrote."""


class CertificateError(H2SynthError):
    """A certificate does not prove what it claims."""


class ConformanceError(H2SynthError, AssertionError):
    """A subclass breaks its contract.

    Attributes
    ----------
    counterexample : dict
        The arrays that show it, where there are any.
    """

    def __init__(self, message: str, counterexample: dict[str, object] | None = None) -> None:
        super().__init__(message)
        self.counterexample = counterexample or {}


class UnboundedUncertaintyError(H2SynthError):
    """The plants that fit form an unbounded set. Methods report this as an infeasible design."""

    subsystem = ""


class ShortLogError(UnboundedUncertaintyError):
    """A log has too few samples for its confidence set to bound anything."""


class DataWarning(UserWarning):
    """Input was used, but not quite as given."""


def did_you_mean(word: str, choices: Iterable[str], most: int = 12) -> str:
    """Return a sentence that offers the closest choice, or else lists the first few."""
    by_folded = {str(choice).casefold(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(word).casefold(), by_folded, n=1)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from: {listing(by_folded.values(), most)}." if most else "Check the spelling."


def input_error(place: object, message: str) -> InputError:
    """Return an error that starts with its place, which ``located`` then does not repeat."""
    error = InputError(f"{place}: {message}")
    error.places = (str(place),)
    return error


def listing(names: Iterable[str], most: int = 5) -> str:
    """Quote the first few names for a message."""
    names = list(names)
    shown = ", ".join(repr(name[:60]) for name in names[:most]) or "nothing"
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def sentences(*parts: str | None) -> str:
    """Join the parts of a message, leaving out the empty ones."""
    return " ".join(filter(None, parts))


def require_among(name: str, choices: Collection[str], complaint: str) -> None:
    """Refuse an unknown name, and offer the closest known one."""
    if name not in choices:
        raise InputError(f"{complaint} {did_you_mean(name, choices)}")


def require_type(value: object, kind: type, what: str, remedy: str = "") -> None:
    if not isinstance(value, kind):
        raise InputError(
            sentences(f"{what} must be of type {kind.__name__}, not {type(value).__name__}.", remedy)
        )


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put ``place`` in front of the message of any input error raised inside."""
    try:
        yield
    except InputError as error:
        if place not in error.places:
            error.args, error.places = (f"{place}: {error}",), (place, *error.places)
        raise
