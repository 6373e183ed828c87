"""run.json: what a run was made from, and the checksums of what it wrote. Earlier formats are upgraded here alone.

1. (0.1.0) knew the start weights, the net and the data by their names.
2. (0.2.0) added digests of them.
3. added the engine, the checksums, the held-out images and the options of the loss, optimizer and augmentation.
"""

import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.records import Record

FORMAT = 3
ENGINES = ("caffe", "torch")
Role = Literal["start", "snapshot", "best", "result"]

_BEFORE_FORMAT_3: Record = {
    "held_out": 0, "optimizer": "adam", "decay": 0, "schedule": "poly", "loss": "ce", "class_weights": [],
    "colour": 0, "rotate": 0, "freeze": False, "longest": None,
}  # fmt: skip


@dataclass
class WrittenFile:
    role: Role
    step: int
    sha256: str | None  # None if an earlier format wrote it
    score: float | None = None  # of the best weights, on the held-out images


@dataclass
class RunRecord:
    engine: str
    settings: Record
    contents: dict[str, str]  # digests of what it was made from; format 1 kept none
    first_steps: int  # as it was started; `settings` has the latest number
    first_format: int = FORMAT
    prepared: bool = False
    written: dict[str, WrittenFile] = field(default_factory=dict)  # by their paths in the folder

    def text(self) -> str:
        return json.dumps({"format": FORMAT, **asdict(self)}, indent=2) + "\n"

    def differences(self, other: "RunRecord") -> list[str]:
        """Why `other` does not describe this run. More steps are no difference."""
        known_by_content = ("backbone", "weights", "names") if self.contents else ()
        found = [f"the engine was {self.engine}"] if self.engine != other.engine else []
        for key, value in self.settings.items():
            given = other.settings.get(key, value)
            if given != value and key not in known_by_content and not (key == "steps" and given > value):
                found.append(f"{key} was {value!r}")
        names = other.contents | self.contents if self.contents else {}
        return found + [f"the {name} changed" for name in names if self.contents.get(name) != other.contents.get(name)]


def _found_in(folder: Path) -> dict[str, WrittenFile]:
    """What formats 1 and 2 wrote, and did not list."""
    written = {"start.caffemodel": WrittenFile("start", 0, None)}
    for state in folder.glob("snapshots/*.solverstate"):
        if match := re.search(r"_iter_(\d+)$", state.stem):
            for ending in ("caffemodel", "solverstate"):
                written[f"snapshots/{state.stem}.{ending}"] = WrittenFile("snapshot", int(match[1]), None)
    if (folder / "weights.caffemodel").exists():
        log = folder / "log.jsonl"
        logged = log.read_bytes().count(b"\n") if log.exists() else 0
        written["weights.caffemodel"] = WrittenFile("result", max(logged, *(x.step for x in written.values())), None)
    return written


def _upgraded(version: int, settings: Record, folder: Path) -> RunRecord:
    contents = dict(settings.pop("contents", {}))
    if version == 1 and settings.get("output_stride"):
        settings.setdefault("recipe", "paper")  # it knew no other
    written = _found_in(folder)
    return RunRecord(
        engine="caffe",
        settings=_BEFORE_FORMAT_3 | settings,
        contents=contents,
        first_steps=settings["steps"],
        first_format=version,
        prepared=any((folder / name).exists() for name in written),
        written=written,
    )


def _is_sound(record: RunRecord) -> bool:
    numbers = [record.settings[key] for key in ("steps", "seed", "warm_up", "held_out")]
    numbers += [record.first_steps, *(file.step for file in record.written.values())]
    stays_inside = not any(Path(name).is_absolute() or ".." in Path(name).parts for name in record.written)
    has_task = isinstance(record.settings["task"], str) and isinstance(record.contents, dict)
    return record.engine in ENGINES and has_task and stays_inside and all(type(n) is int and n >= 0 for n in numbers)


def read(path: Path) -> RunRecord:
    damaged = EcaffeError(
        f"{path}: damaged, or not the record of a run of ecaffe's. Nothing was changed. Train in a new folder; any "
        "weights in this one can still be given with --weights."
    )
    try:
        stored = json.loads(files.decode(files.read_bytes(path, "a run's record", 2**24)))
        version = int(stored.pop("format"))
        if version > FORMAT:
            raise EcaffeError(f"{path}: format {version} is from a later ecaffe. Upgrade to open it.")
        if version < FORMAT:
            record = _upgraded(version, dict(stored["settings"]), path.parent)
        else:
            record = RunRecord(**stored | {"written": {k: WrittenFile(**x) for k, x in stored["written"].items()}})
        if _is_sound(record):
            return record
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        pass
    raise damaged
