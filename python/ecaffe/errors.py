"""The one family of exceptions that ecaffe raises."""

import difflib
import importlib.util
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class EcaffeError(Exception):
    """Bad input. The message names the file, layer or line, the cause and the fix."""


class CheckFailed(EcaffeError):
    """Two things that must agree do not."""


class OutOfMemory(EcaffeError):
    """`what` does not fit into the memory; `advice` names the flags that would make it."""

    def __init__(self, what: object, advice: str) -> None:
        super().__init__(f"{what}: out of memory. {advice}")


def reporting_paths(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Any path that the system refuses in this function is reported as bad input."""

    @wraps(function)
    def guarded(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        try:
            return function(*positional, **named)
        except OSError as error:
            if error.filename is None:
                raise
            raise EcaffeError(f"{error.filename}: {error.strerror}. Check the path and its permissions.") from None

    return guarded


@contextmanager
def needing_extra(extra: str, purpose: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise EcaffeError(f"{purpose} needs the package {error.name}. Install ecaffe's extra '{extra}'.") from None


def has_caffe() -> bool:
    return importlib.util.find_spec("caffe") is not None


def has_torch() -> bool:
    return importlib.util.find_spec("torch") is not None


def require_caffe() -> None:
    if not has_caffe():
        raise EcaffeError(
            "This needs Caffe, and ecaffe was installed without it (ECAFFE_CAFFE=off); the PyTorch engine works "
            "as it is. To get Caffe, unset ECAFFE_CAFFE and run 'pip install .' again in ecaffe's folder."
        )


def listing(items: Sequence[str], separator: str = ", ", most: int = 12) -> str:
    more = [f"and {len(items) - most} more"] if len(items) > most else []
    return separator.join([*items[:most], *more])


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the nearest known word, with a leading space, or nothing."""
    by_lower = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.7)
    return f" Did you mean '{by_lower[near[0]]}'?" if near else ""
