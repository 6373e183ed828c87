"""Matches a set's classes to a model's, or to those of --classes, by their names."""

import re
from collections.abc import Sequence

from ecaffe.datasets.classes import VOID_NAMES
from ecaffe.errors import EcaffeError, listing

NO_CLASS = -1


def _key(name: str) -> str:
    """'Traffic_light' is 'traffic light'."""
    return re.sub(r"[\s_-]+", "", name.casefold())


def _plural_key(name: str) -> str:
    """'Dog' is 'dogs', 'box' is 'boxes', and 'body' is 'bodies'."""
    key = _key(name)
    if re.search("(ss|us|x|ch|sh)$", key):
        return f"{key}es"
    return key if key.endswith("s") else re.sub("(?<![aeou])y$", "ie", key) + "s"


def are_placeholders(names: Sequence[str]) -> bool:
    return all(re.fullmatch(r"class \d+|background|foreground|void", name) for name in names)


def _places(own: Sequence[str], wanted: Sequence[str]) -> dict[int, int]:
    """The same spelling counts first, then the same key. Of names that repeat, the first takes the first."""
    found: dict[int, int] = {}
    for spelling in (str, _key, _plural_key):
        free: dict[str, list[int]] = {}
        for label in sorted(set(range(len(wanted))) - set(found.values()), reverse=True):
            free.setdefault(spelling(wanted[label]), []).append(label)
        for label, name in enumerate(own):
            if label not in found and free.get(spelling(name)):
                found[label] = free[spelling(name)].pop()
    return found


def order_in(old: Sequence[str], new: Sequence[str]) -> list[int] | None:
    """Return where each new class is among a head's old ones; None if they are not the same classes."""
    if len(old) != len(new):
        return None
    places = _places(new, old)
    return [places[label] for label in range(len(new))] if len(places) == len(new) else None


def matched(
    own: Sequence[str], wanted: Sequence[str], void: int | None, notes: list[str], is_a_models: bool
) -> dict[int, int]:
    """The wanted label for each of the set's that differs from it; NO_CLASS for a class that is not wanted."""
    if not own or are_placeholders(own):
        return {}
    places = {} if are_placeholders(wanted) else _places(own, wanted)
    extra = [label for label in range(len(own)) if label not in places and label != void]
    missing = sorted(set(range(len(wanted))) - set(places.values()) - {void})
    is_in_order = all(label == place for label, place in places.items())
    shares_a_class = any(own[label].lower() != "background" for label in places)
    if extra and is_in_order and (extra == missing or not shares_a_class):
        pairs = [f"'{own[label]}' as '{wanted[label]}'" for label in extra if label < len(wanted)]
        if is_a_models and pairs and not are_placeholders(wanted):
            raise EcaffeError(
                f"The set's class names are not the model's. By number, it would be scored with {listing(pairs)}. "
                "If that is right, give --by-number; else rename the set's classes."
            )
        notes.append(f"Classes whose names differ are matched by their numbers: {listing(pairs) or 'none'}.")
        return {}
    if extra:
        names = listing([f"'{own[label]}'" for label in extra])
        notes.append(f"Only the set has these classes, so their pixels count for nothing: {names}.")
    if absent := [repr(wanted[label]) for label in missing if wanted[label].lower() not in VOID_NAMES]:
        notes.append(f"The set does not have these classes: {listing(absent)}.")
    return {label: place for label, place in (places | dict.fromkeys(extra, NO_CLASS)).items() if label != place}
