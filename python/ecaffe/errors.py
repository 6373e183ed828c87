"""The one family of exceptions that ecaffe raises."""

import difflib
from collections.abc import Iterable, Sequence


class EcaffeError(Exception):
    """Bad input. The message names the file, layer or line, the cause and the fix."""


def listing(items: Sequence[str], separator: str = ", ", most: int = 12) -> str:
    more = [f"and {len(items) - most} more"] if len(items) > most else []
    return separator.join([*items[:most], *more])


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the nearest known word, with a leading space, or nothing."""
    by_lower = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.7)
    return f" Did you mean '{by_lower[near[0]]}'?" if near else ""
