"""Matches a set's classes to a model's, or to those of --classes, by their names."""

import re
from collections.abc import Sequence

from ecaffe.errors import listing

NO_CLASS = -1


def _key(name: str) -> str:
    """'Traffic_light' is 'traffic light'."""
    return re.sub(r"[\s_-]+", "", name.casefold())


def are_placeholders(names: Sequence[str]) -> bool:
    return all(re.fullmatch(r"class \d+|background|foreground|void", name) for name in names)


def _places(own: Sequence[str], wanted: Sequence[str]) -> dict[int, int]:
    """The same spelling counts first, then the same key. Of names that repeat, the first takes the first."""
    found: dict[int, int] = {}
    for spelling in (str, _key):
        free: dict[str, list[int]] = {}
        for label in sorted(set(range(len(wanted))) - set(found.values()), reverse=True):
            free.setdefault(spelling(wanted[label]), []).append(label)
        for label, name in enumerate(own):
            if label not in found and free.get(spelling(name)):
                found[label] = free[spelling(name)].pop()
    return found


def matched(own: Sequence[str], wanted: Sequence[str], void: int | None, notes: list[str]) -> dict[int, int]:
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
        notes.append(f"Classes whose names differ are matched by their numbers: {listing(pairs) or 'none'}.")
        return {}
    if extra:
        names = listing([f"'{own[label]}'" for label in extra])
        notes.append(f"Only the set has these classes, so their pixels count for nothing: {names}.")
    if missing:
        notes.append(f"The set does not have these classes: {listing([repr(wanted[label]) for label in missing])}.")
    return {label: place for label, place in (places | dict.fromkeys(extra, NO_CLASS)).items() if label != place}
