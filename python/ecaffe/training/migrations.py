"""Opens what earlier releases stored in a run folder. Nothing else knows their formats.

1. (0.1.0) knew the start weights, the net and the data by their names.
2. (0.2.0) added digests of them.
3. (0.3.0) added the engine, checksums, the held-out images, and the options of the loss, optimizer and augmentation.
   `refine` had a folder of its own kind, with refine.json.
4. added data.json, which holds what was read of the data set, and took in `refine`. It holds images out in blocks.
"""

import json
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ecaffe import files, json_files
from ecaffe.datasets import blocks, classes, layouts, splits
from ecaffe.datasets.data_set import DataSet, Item
from ecaffe.datasets.layouts.layout import AmbiguousLayout
from ecaffe.errors import EcaffeError
from ecaffe.files import Progress
from ecaffe.images import decoding
from ecaffe.images.reading import PixelScale
from ecaffe.images.sources import Page
from ecaffe.records import Record
from ecaffe.tasks.task import SomeTask, Source

_SETTINGS_NEW_IN_3: Record = {
    "held_out": 0, "optimizer": "adam", "decay": 0, "schedule": "poly", "loss": "ce", "class_weights": [],
    "colour": 0, "rotate": 0, "freeze": False, "longest": None,
}  # fmt: skip


def _unchecked(role: str, step: int) -> Record:
    return {"role": role, "step": step, "sha256": None}


def _files_of_format_2(folder: Path) -> dict[str, Record]:
    """Find what formats 1 and 2 wrote, and did not list."""
    written = {"start.caffemodel": _unchecked("start", 0)}
    for state in folder.glob("snapshots/*.solverstate"):
        if match := re.search(r"_iter_(\d+)$", state.stem):
            for ending in ("caffemodel", "solverstate"):
                written[f"snapshots/{state.stem}.{ending}"] = _unchecked("snapshot", int(match[1]))
    if (folder / "weights.caffemodel").exists():
        log = folder / "log.jsonl"
        logged = log.read_bytes().count(b"\n") if log.exists() else 0
        last_step = max(logged, *(file["step"] for file in written.values()))
        written["weights.caffemodel"] = _unchecked("result", last_step)
    return written


def _to_format_3(stored: Record, folder: Path) -> Record:
    settings = dict(stored["settings"])
    contents = settings.pop("contents", {})
    if stored["format"] == 1 and settings.get("output_stride"):
        settings.setdefault("recipe", "paper")  # it knew no other
    written = _files_of_format_2(folder)
    return {
        "format": 3,
        "engine": "caffe",
        "settings": _SETTINGS_NEW_IN_3 | settings,
        "contents": contents,
        "first_steps": settings["steps"],
        "first_format": stored["format"],
        "prepared": any((folder / name).exists() for name in written),
        "written": written,
    }


def _to_format_4(stored: Record) -> Record:
    contents = dict(stored["contents"])
    if contents:
        contents["training images or labels"] = contents.pop("training pictures or labels")
        contents.setdefault("bands or their range", files.digest("{}"))  # it was left out for 8-bit images
    contents.pop("normalisation", None)  # the library is now asked for it; the run goes on with that of its net.json
    if not stored["settings"].get("weights"):
        contents.pop("net", None)  # an import now writes more records than it did then
    settings = stored["settings"]
    held_out = blocks.evenly_spread(settings.get("pictures", 0), settings["held_out"])
    settings = {"flip": True, "head_by_name": False, "held_out_ranges": blocks.as_ranges(held_out)} | settings
    return stored | {"format": 4, "settings": settings, "contents": contents}


def upgraded_record(stored: Record, folder: Path) -> Record:
    """Return the values of a run.json in today's format."""
    if stored["format"] < 3:
        stored = _to_format_3(stored, folder)
    if stored["format"] < 4:
        stored = _to_format_4(stored)
    return stored


def upgrade_refine_folder(
    folder: Path, sources: Sequence[Path | Page], read_losses: Callable[[Path], list[float]]
) -> None:
    """Turn the folder of a 0.3.0 `refine` into a run folder. `read_losses` takes them from its snapshot."""
    old_record = folder / "refine.json"
    old_snapshot = folder / "refine-state.pt"
    if not old_record.exists():
        return
    stored = json_files.read(old_record, dict, "a record of refine's", "Give a new folder.")
    try:
        old = stored["settings"]
        settings: Record = {name: int(old[name]) for name in ("steps", "batch", "crop", "seed")}
        settings |= {"task": "refine", "rate": json.loads(old["rate"]), "warm_up": 0, "held_out": 0}
        weights_digest = old["weights"]
        images_digest = old["pictures"]
    except (KeyError, TypeError, ValueError):
        raise EcaffeError(f"{old_record}: it is not a record that refine wrote. Give a new folder.") from None
    sizes = [f"{source.name} {decoding.size_of(source)}" for source in sources]
    if files.digest("\n".join(sizes)) != images_digest:
        raise EcaffeError(f"{folder}: it holds a run on other images. Give those, or a new folder.")

    losses = stored.get("losses", [])
    written = {name: _unchecked("result", len(losses)) for name in stored.get("files", ())}
    if not written and old_snapshot.exists():
        losses = read_losses(old_snapshot)
        snapshot = f"snapshots/step_iter_{len(losses)}.pt"
        files.write(folder / snapshot, old_snapshot.read_bytes())
        written[snapshot] = _unchecked("snapshot", len(losses))
    entries = ({"step": step, "loss": loss, "seconds": 0} for step, loss in enumerate(losses, 1))
    files.write(folder / "log.jsonl", "".join(json.dumps(entry) + "\n" for entry in entries))
    record = {"format": 4, "engine": "torch", "settings": settings, "contents": {"start weights": weights_digest}}
    record |= {"first_steps": settings["steps"], "first_format": 3, "prepared": True, "written": written}
    json_files.write(folder / "run.json", record)
    old_record.unlink()  # only now, so that a stop before this loses nothing
    old_snapshot.unlink(missing_ok=True)


def _ways_to_read(task: SomeTask, source: Source, progress: Progress) -> Iterator[DataSet]:
    """Yield the data set as it is read today; or, where that is in doubt, in each way that fits."""
    try:
        yield task.open(source, progress)
    except AmbiguousLayout as error:
        for flags in error.alternatives:
            if "folder" in flags:
                yield from _ways_to_read(task, replace(source, folder=flags["folder"]), progress)
            else:
                yield from _ways_to_read(task, replace(source, choices=source.choices.given(flags)), progress)
    except EcaffeError:
        pass


def _sources_of_then(task: SomeTask, source: Source, settings: Record) -> Iterator[Source]:
    """Yield the user's flags; then the run's own names for the labels, in any layout."""
    yield source
    flags_agree = source.void in (None, settings.get("void")) and (
        not isinstance(source.classes, int) or source.classes == len(settings.get("classes", ()))
    )
    if task.name == "segment" and flags_agree:
        choices = replace(source.choices, class_names=tuple(settings["classes"]))
        numbered = replace(source, void=settings["void"], choices=choices)
        yield numbered
        if not source.choices.record():
            yield from (replace(numbered, choices=replace(choices, layout=name)) for name in layouts.LAYOUTS)


def _is_data_of(task: SomeTask, data: DataSet, settings: Record, contents: dict[str, str]) -> bool:
    if any(settings.get(name, value) != value for name, value in task.record(data).items()):
        return False
    if contents:
        return splits.content_digest(data.train) == contents["training images or labels"]
    return splits.names_digest(data.train) == settings["names"]


def recover_data(
    task: SomeTask, source: Source, settings: Record, contents: dict[str, str], has_changed: bool, progress: Progress
) -> DataSet:
    """Open a data set as a run had read it, which the run's digests confirm.

    `has_changed` says that the files are not those of the run's data.json, so other class names are the user's doing.
    If no reading is confirmed, today's is returned, and the run then says what differs.
    """
    if settings["task"] == task.name:
        for candidate in [source] if has_changed else _sources_of_then(task, source, settings):
            for data in _ways_to_read(task, candidate, progress):
                if _is_data_of(task, data, settings, contents):
                    return data
    return task.open(source, progress)


def _val_of_format_3(items: list[Item]) -> list[Item]:
    """A fifth of the images, scattered by a hash of their names."""
    ranked = sorted(items, key=lambda item: zlib.crc32(item[0].name.encode(errors="replace")))
    return ranked[: max(len(ranked) // 5, 1)]


def _with_rule(source: Source, choose_val: Callable[[list[Item]], list[Item]]) -> Source:
    """Before format 4, copies of training images stayed in val, and a stack with one mask gave its first page."""
    rule = splits.SplitRule(choose_val, finds_copies=False)
    return replace(source, choices=replace(source.choices, rule=rule, first_pages=True))


def _stored_pixel_scale(folder: Path) -> PixelScale:
    """Formats 2 and 3 have it in the net alone."""
    stated = {}
    if (folder / "net.json").exists():
        stated = (
            json_files.read(folder / "net.json", dict, "a net", "Restore it.").get("records", {}).get("pictures", {})
        )
    elif (folder / "deploy.prototxt").exists():
        text = files.read_text(folder / "deploy.prototxt", "a prototxt", 2**28)
        with suppress(IndexError, ValueError):  # Caffe's reader names the fault
            stated = json.loads(re.findall(r"(?m)^# ecaffe pictures: (.*)", text)[0])
    return PixelScale.parse(stated, str(folder))


def source_to_train(source: Source, folder: Path, settings: Record, first_format: int) -> Source:
    """Return the source that gives a run the splits and the pixels that it began with."""
    if first_format == 1:  # it scaled no image, and took any set in VOC's folders for VOC
        source = replace(source, pixel_scale=PixelScale(), classes=source.classes or settings.get("classes"))
    elif first_format < 4 and not source.pixel_scale:  # a hot pixel could set the range
        stored = _stored_pixel_scale(folder)
        if stored.low and stored.bands == tuple(source.bands):
            source = replace(source, pixel_scale=stored)
    return _with_rule(source, _val_of_format_3) if first_format < 4 else source


def source_to_score(source: Source, settings: Record, first_format: int) -> Source:
    """Return the source on which a run with no data.json has the score that it had."""
    if first_format >= 4:
        return source

    def choose_val(items: list[Item]) -> list[Item]:
        val = _val_of_format_3(items)
        held_out = set(map(id, val))
        train = [item for item in items if id(item) not in held_out]
        return val if splits.names_digest(train) == settings.get("names") else items

    source = _with_rule(source, choose_val)
    # Formats 1 and 2 took the heading of a classes.txt for a class, so on that set their names are one label late.
    names = settings.get("classes", [])
    if first_format > 2 or settings["task"] != "segment" or not classes.is_heading(names[0]):
        return source
    if layouts.find(Path(source.folder), source.choices).classes.names != names[1:]:
        return source
    void = settings["void"] if source.void is None else source.void
    return replace(source, void=void, choices=replace(source.choices, class_names=tuple(names)))
