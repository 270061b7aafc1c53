"""The errors that a user can cause, and the one warning."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class DecompLqrError(Exception):
    """The base of every error that a user can cause."""


class InputError(DecompLqrError, ValueError):
    """An argument, a scenario or a file is wrong."""


class IllPosedError(InputError):
    """The LQR problem has no stabilising solution."""


class DataError(DecompLqrError):
    """The data do not determine a gain. The ``remedy`` is for whoever recorded them."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause}. {remedy}" if remedy else cause)
        self.cause = cause


class ExcitationError(DataError):
    """The data hold too little motion for their noise."""


class ConstantSignalError(ExcitationError):
    """A state or an input never varies."""


class TooLargeError(DecompLqrError):
    """The fleet is past a stated limit."""


class TooFewHopsError(DecompLqrError):
    """No stable gain was found within the hops asked for; ``enough`` hops give one, if known."""

    def __init__(self, message: str, enough: int | None = None) -> None:
        super().__init__(message)
        self.enough = enough


class FleetError(DecompLqrError):
    """A fleet refuses a script's call, gives it up, or does not answer in time."""


class MissingExtraError(DecompLqrError):
    """An optional dependency is not installed."""

    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(
            f"{purpose} needs the [{extra}] extra. "
            f'In a clone of decomp_lqr_ros, run: pip install ".[{extra}]"'
        )


class DecompLqrWarning(UserWarning):
    """Something was dropped or skipped, and the work went on."""


def warn(message: str) -> None:
    """Issue a ``DecompLqrWarning``, attributed to the caller of the function that warns."""
    warnings.warn(message, DecompLqrWarning, stacklevel=3)


@contextmanager
def writing(where: object) -> Iterator[None]:
    """Turn an ``OSError`` inside into the error "Cannot write ``where``", with its cause."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {where}: {error.strerror}") from None


def check_choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return ``value`` in lower case if it is one of ``choices``."""
    if isinstance(value, str) and value.strip().lower() in choices:
        return value.strip().lower()
    raise InputError(f"{name} is {value!r}; the choices are {', '.join(choices)}")
