"""Works out what a set's labels mean where its user has not said: their names, the void label, and a model's order."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ecaffe import files
from ecaffe.datasets import classes as class_files
from ecaffe.datasets import masks, matching
from ecaffe.datasets.census import Census
from ecaffe.datasets.classes import VOID_NAMES, Classes
from ecaffe.datasets.labelled_pixels import Segmentations
from ecaffe.datasets.layouts.layout import AmbiguousLayout, Layout
from ecaffe.errors import EcaffeError, listing
from ecaffe.files import AnyPath

_CAMVID = ["sky", "building", "pole", "road"]  # the first of its 11 classes, which have the labels 0 to 10
_NEARLY_ALL = 0.95  # of the pixels


@dataclass(frozen=True)
class Wanted:
    """The classes of a model, or of --classes."""

    names: list[str]
    are_names: bool = False  # else just their number was given
    void: int | None = None  # the model's
    is_a_models: bool = False

    @property
    def predicted(self) -> set[str]:
        """The names that a model has learnt as classes, though one may be called 'ignored'."""
        return {name for label, name in enumerate(self.names) if self.is_a_models and label != self.void}


def _settle_black_and_white(data: Segmentations, census: Census, own: Classes, wanted: Wanted) -> bool:
    seen = set(census.both)
    names = wanted.names if wanted.are_names or not own.names else own.names
    if data.void is not None or wanted.void is not None or len(names) not in (0, 2):
        return False
    if seen in ({0, 255}, {0, 65535}):
        data.white = max(seen)
        data.notes.append(f"The masks are black and white: {data.white} is read as class 1, not as void.")
    elif seen == {0, 1, 255} and max(census.value_counts) == 1:
        data.white = 1
        data.notes.append("Some masks mark class 1 with 1, and the others with 255. If 255 is void, give --void 255.")
    elif census.is_blurred_black_and_white():
        data.white = 128
        cause = "saved as JPEG" if census.jpegs else "with soft edges"
        data.notes.append(f"The masks are black and white, {cause}: a threshold reads 128 and above as class 1.")
    if data.white:
        data.classes = list(names) or ["background", "foreground"]
        data.renumbered = matching.matched(own.names, data.classes, None, data.notes, wanted.is_a_models)
    return bool(data.white)


def _names_label_zero(own: Classes, zero_may_be_blank: bool) -> bool:
    """Return whether the file shows that its first name is that of label 0."""
    names = [name.lower() for name in own.names]
    is_camvid = len(names) == 11 and names[: len(_CAMVID)] == _CAMVID
    is_background = names[0] == "background" and not zero_may_be_blank  # scribbles mark the background too
    return own.is_numbered or bool(own.colours) or names[0] in VOID_NAMES or is_background or is_camvid


def _named_from_one(own: Classes, census: Census, data: Segmentations, wanted: Wanted) -> Classes:
    """The first name may be that of label 1: where 0 is void, as in ADE20K, or is a background that has no name."""
    count = len(own.names)
    if count and data.void == 0 and own.leaves_out_zero:
        return replace(own, names=["void", *own.names[1:]])
    seen = set(census.files)
    zero_may_be_blank = count in seen and (data.void == 0 or census.blank_of_scribbles() == 0)
    if not count or _names_label_zero(own, zero_may_be_blank):
        return own
    has_one_more = len(wanted.names) == count + 1
    if data.void == 0 and (count in seen or (has_one_more and wanted.names[0] == "void")):
        return replace(own, names=["void", *own.names], is_numbered=True)
    opening = f"{own.path}: its first name, '{own.names[0]}', may be that of label 0 or of label 1"
    if data.void == 0 and not wanted.names:
        raise AmbiguousLayout(f"{opening}. Number its lines, as in '1, NAME'.")

    has_unnamed_label = data.void is None and count in seen and count != 255 and wanted.void != count
    if not has_unnamed_label or (wanted.is_a_models and len(wanted.names) == count):
        return own
    if has_one_more and wanted.names[0].lower() in ("background", "class 0"):
        return replace(own, names=["background", *own.names], is_numbered=True)
    if zero_may_be_blank:
        is_named = own.names[0].lower() == "background"
        advice = f"give --void {count}" if is_named else "write 'background' as the first line"
        raise AmbiguousLayout(
            f"{opening}, as the masks go up to {count}. If they are scribbles and 0 is unlabelled, give --void 0. "
            f"If 0 is the background, {advice}."
        )
    raise AmbiguousLayout(
        f"{opening}, as the masks go up to {count}. If 0 is the background, write 'background' as the first line. "
        f"Else choose the ignored label, with --void {count} or --void 0."
    )


def _tagged_void(census: Census, names: Sequence[str], wanted: Wanted) -> int | None:
    """Return the value that the masks' tags call no data.

    GDAL's tools also tag the background so. It stays a class if it has a name, or if only one other is left.
    """
    seen = set(census.both)
    is_named = not matching.are_placeholders(names)
    count = len(names) if is_named else len(wanted.names) if wanted.is_a_models else 0
    return next((value for value in sorted(census.no_data & seen) if value >= count and len(seen) > 2), None)


def _settle_void(data: Segmentations, names: Sequence[str], wanted: Wanted, seen: set[int]) -> None:
    count = len(names)
    predicted = wanted.predicted
    named = [label for label, name in enumerate(names) if name.lower() in VOID_NAMES and name not in predicted]
    usual = [value for value in (255, 65535) if value in seen and value >= count and (count or value - 1 not in seen)]
    is_surely_named = wanted.is_a_models or not matching.are_placeholders(names)  # --classes N may leave 0 out
    past_last = [count] if count and is_surely_named and {value for value in seen if value >= count} == {count} else []
    data.void = next(iter(named + usual[-1:] + past_last), None)
    if past_last and not named and not usual:
        data.notes.append(f"Label {count} is taken as void, as the {count} names are those of 0 to {count - 1}.")
    elif data.void is not None and data.void != 255:
        data.notes.append(f"Label {data.void} is taken as void. Use --void for another.")
    # labelme's and a named void class may both occur.
    others = [label for label in (*named[1:], *usual) if label != data.void and label in seen]
    data.renumbered |= dict.fromkeys(others, matching.NO_CLASS) if named else {}


def _numbered_classes(labels: set[int], folder: AnyPath) -> list[str]:
    if labels and max(labels) >= 2 * len(labels) + 2:
        raise EcaffeError(
            f"{folder}: the masks hold {listing([str(value) for value in sorted(labels)])}, which are not "
            "class numbers from 0 up. Were palette masks converted to grey, or resized smoothly? "
            "If they are right, give --classes N."
        )
    return _placeholders(max(labels, default=-1) + 1)


def _placeholders(count: int) -> list[str]:
    return [f"class {label}" for label in range(count)]


def _settle_classes(data: Segmentations, own: Sequence[str], wanted: Wanted, seen: set[int], folder: AnyPath) -> int:
    """Works out what the user did not say. Returns the number of labels that the masks may hold."""
    if data.void is None and wanted.void is not None and (matching.are_placeholders(own) or wanted.void >= len(own)):
        data.void = wanted.void
    if data.void is None:
        _settle_void(data, own or wanted.names, wanted, seen)
    own = own[:-1] if own and data.void == len(own) - 1 else own
    names = list(wanted.names)
    if names and not own and data.void == len(names) - 1 and wanted.void is None:
        names.pop()
    if not names or (matching.are_placeholders(names) and len(names) == len(own) and not wanted.are_names):
        data.classes = list(own) or _numbered_classes(seen - {data.void}, folder)
        data.void_class = data.void
        return len(data.classes)
    if own and names[-1].lower() in VOID_NAMES and len(names) > 2 and not wanted.is_a_models:
        names.pop()
    data.classes = names
    moved = matching.matched(own, names, data.void, data.notes, wanted.is_a_models)
    data.renumbered = moved | data.renumbered
    data.void_class = data.void if not moved else wanted.void
    return len(own) if moved else len(names)


def _label_faults(data: Segmentations, census: Census, count: int, advice: str = "") -> list[str]:
    advice = advice or f"are not among the {count} classes. Correct the mask, --classes or --void."
    strange: dict[str, list[str]] = {}
    for value in sorted(census.files):
        if value != data.void and value not in data.renumbered and not 0 <= value < count:
            for name in census.files[value]:
                strange.setdefault(name, []).append(str(value))
    return [masks.jpeg_fault(name) for name in census.jpegs] + [
        f"{name}: the labels {listing(values)} {advice}" for name, values in strange.items()
    ]


def own_and_wanted(
    layout: Layout, classes: int | list[str] | AnyPath | None, void: int | None, is_a_models: bool
) -> tuple[Classes, Wanted]:
    """The names of the masks' labels, and those that the result is to have."""
    if classes is None:
        return layout.classes, Wanted([])
    if isinstance(classes, int):
        return layout.classes, Wanted(_placeholders(classes), void=void)
    if isinstance(classes, list):
        colours = [] if layout.classes.names else class_files.colours_named(classes)
        own = class_files.named_after(colours) if colours else layout.classes
        return own, Wanted(list(map(class_files.plain, classes)), are_names=True, void=void, is_a_models=is_a_models)
    given = class_files.read(Path(classes))
    is_the_sets_own = layout.classes.path and files.real(layout.classes.path) == files.real(classes)
    if (
        given.colours
        or given.values
        or not layout.classes.names
        or (is_the_sets_own and given.names == layout.classes.names)
    ):
        return given, Wanted([])
    return layout.classes, Wanted(given.names, are_names=True)


def by_colour(own: Classes, census: Census, folder: AnyPath) -> Classes:
    """Return the classes for masks whose palettes differ, where an index means nothing."""
    colours = sorted({colour for _, colour in census.colours})
    note = "The masks' palettes differ, so they are read by their colours."
    if not own.names:
        return replace(class_files.named_after(colours), note=f"{note} classes.txt can name them, as 'NAME R G B'.")
    if not masks.VOC_COLOURS.keys() >= set(colours):
        raise EcaffeError(
            f"{folder}: the masks' palettes differ, so only a colour tells a class. List each class as 'NAME R G B' "
            f"in classes.txt. The colours are {listing([' '.join(map(str, colour)) for colour in colours])}."
        )
    return replace(own, colours=masks.VOC_COLOURS, note=note)


def _settle_named_values(data: Segmentations, census: Census, own: Classes, wanted: Wanted) -> list[str]:
    """For a file that says which value is which class. Returns the faults of masks that have other values."""
    named: dict[int, str | None] = {**dict.fromkeys(census.both, own.rest), **own.values}
    if own.rest is None:
        named |= {value: "void" for value in (255, 65535, *census.no_data) if value not in own.values}
        named[0] = named.get(0) or ("background" if 0 in census.both else None)
    if data.void is not None:
        named[data.void] = "void"
    listed = [named.get(0), *own.values.values(), own.rest]
    names = [name for name in dict.fromkeys(listed) if name and name in {*named.values(), own.rest}]
    names = sorted((name for name in names if name.lower() not in VOID_NAMES), key=lambda name: name != "background")

    data.classes = wanted.names if wanted.are_names or len(wanted.names) > len(names) else names
    moved = matching.matched(names, data.classes, None, data.notes, wanted.is_a_models)
    labels = {name: moved.get(label, label) for label, name in enumerate(names)}
    data.renumbered = {value: labels.get(name, matching.NO_CLASS) for value, name in named.items() if name}
    return _label_faults(data, census, count=0, advice=f"have no name in {own.source}. Add them, or '*, NAME'.")


def _own_names(data: Segmentations, own: Classes, layout: Layout, wanted: Wanted, census: Census) -> list[str]:
    seen = set(census.files)
    data.void = own.void if data.void is None else data.void
    tagged = _tagged_void(census, own.names, wanted)
    if data.void is None and tagged is not None:
        data.void = tagged
        data.notes.append(f"Label {tagged} is void, as the masks' tags call it no data. Use --void for another.")
    if data.void is None and wanted.void == 0 and len(wanted.names) == len(own.names) + 1 and not own.is_numbered:
        # The model's labels start at 1. The set's do too if its masks go up as far, and else they may not.
        if len(own.names) in seen:
            data.void = 0
        elif wanted.names[0] == "void":
            raise AmbiguousLayout(
                f"{own.path}: its first name may be that of label 0 or, as in the model's training, of label 1. "
                f"If 0 is '{own.names[0]}' in these masks, give --void 255. If it is unlabelled, give --void 0."
            )
    names = _named_from_one(own, census, data, wanted).names
    if escaped := [name for name in names if re.search(r"\\x[89a-f][0-9a-f]", name)]:
        data.notes.append(f"The name '{escaped[0]}' is not UTF-8, so its bytes are spelled out. Save the set as UTF-8.")
    alike = Counter(name.casefold() for name in set(names))
    if twins := sorted(name for name in set(names) if alike[name.casefold()] > 1):
        data.notes.append(f"These classes differ in their case alone, and are kept apart: {listing(twins)}.")
    is_likely = set(wanted.names) == set(layout.likely_classes) if wanted.names else 255 in seen
    if not names and layout.likely_classes and is_likely:
        if not wanted.names:
            data.notes.append("No file names the classes, so they are taken for PASCAL VOC's. --classes gives others.")
        return list(layout.likely_classes)
    if not names and not wanted.names and census.seems_to_number_objects():
        raise AmbiguousLayout(
            f"{census.files[max(seen)][0]}: each of its values lies in one place, so they may number objects, or be "
            "classes. For objects of one class, write the lines '0, background' and '*, NAME' into classes.txt. "
            f"For classes, give --classes {max(seen) + 1}."
        )
    return names


def _require_known_blank(data: Segmentations, census: Census, own: Classes, wanted: Wanted, folder: AnyPath) -> None:
    """Stop where the masks may be scribbles, and nothing says whether their commonest value is a class."""
    blank = census.blank_of_scribbles()
    has_a_void = data.void is not None or any(census.unlabelled.values())
    if blank is None or has_a_void or wanted.names or data.choices.class_names:
        return
    has_no_names = not own.names or class_files.colours_named(own.names)
    if has_no_names or (blank == 0 and own.leaves_out_zero):
        raise AmbiguousLayout(
            f"{folder}: most pixels have the label {blank}, which has no name, so it may be unlabelled or a class. "
            f"If the masks are scribbles, give --void {blank}. If it is a class, such as the background, name it in "
            f"classes.txt, or give --classes {len(data.classes)}."
        )
    if blank != 0 or not own.is_a_plain_list:
        return
    first = own.names[0]
    for_scribbles = f"If the masks are scribbles, number its lines '0, unlabelled', '1, {first}' and so on."
    # As every label has a name, scribbles would leave a class without a stroke. So it takes more to doubt the file.
    is_nearly_empty = census.both[0] > _NEARLY_ALL * census.both.total()
    if is_nearly_empty and not _names_label_zero(own, zero_may_be_blank=False):
        raise AmbiguousLayout(
            f"{own.path}: most pixels have the label 0, which may be unlabelled or its first class. {for_scribbles} "
            f"Else number them from '0, {first}'."
        )
    data.notes.append(f"Most pixels have the label 0, which is '{first}' in {own.source}. {for_scribbles}")


def settle(
    data: Segmentations, census: Census, layout: Layout, own: Classes, wanted: Wanted, folder: AnyPath
) -> list[str]:
    """Gives `data` its classes and its void label. Returns the faults of masks that do not fit them."""
    known = list(data.choices.class_names)
    if known:
        own = Classes(known)
        wanted = Wanted([])
    seen = set(census.files)
    is_soft = bool(census.jpegs) or census.is_blurred_black_and_white()
    own = own.fitted_to(max(seen - {data.void, 255, 65535}, default=-1) + 1)
    if own.note:
        data.notes.append(own.note)
    if own.values and not (is_soft and list(own.values) == [0, 255]):
        faults = _settle_named_values(data, census, own, wanted)
        _require_known_blank(data, census, own, wanted, folder)
        return faults
    if _settle_black_and_white(data, census, own, wanted):
        return []
    if known:
        data.classes = known
        data.void_class = data.void
        return _label_faults(data, census, len(known))
    count = _settle_classes(data, _own_names(data, own, layout, wanted, census), wanted, seen, folder)
    _require_known_blank(data, census, own, wanted, folder)
    return _label_faults(data, census, count)
