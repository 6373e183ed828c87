"""run.json: what a run was made from, and the checksums of what it wrote."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

from pydantic import NonNegativeInt

from ecaffe import files, json_files
from ecaffe.errors import EcaffeError
from ecaffe.records import Record
from ecaffe.training import migrations

FORMAT = 4
ENGINES = ("caffe", "torch")
Role = Literal["data", "start", "snapshot", "best", "result"]

_COUNTS = ("steps", "seed", "warm_up", "held_out")
_FILE_NAMES = ("backbone", "weights", "names")  # settings that a digest of the content makes needless


@dataclass
class WrittenFile:
    role: Role
    step: NonNegativeInt
    sha256: str | None  # None if an earlier format wrote it
    score: float | None = None  # of the best weights, on the held-out images


@dataclass
class RunRecord:
    engine: str
    settings: Record
    contents: dict[str, str]  # digests of what it was made from; earlier formats took fewer
    first_steps: NonNegativeInt  # as it was started; `settings` has the latest number
    first_format: int = FORMAT
    prepared: bool = False
    written: dict[str, WrittenFile] = field(default_factory=dict)  # by their paths in the folder

    def text(self) -> str:
        return json.dumps({"format": FORMAT, **asdict(self)}, indent=2) + "\n"

    def differences(self, other: "RunRecord", may_train_on: bool) -> list[str]:
        """List why `other` does not describe this run."""
        ignored = set(_FILE_NAMES) if self.contents else set()
        ignored.add("held_out_ranges")  # they follow from the count and the data
        if may_train_on and other.settings["steps"] > self.settings["steps"]:
            ignored.add("steps")

        found = [f"the engine was {self.engine}"] if self.engine != other.engine else []
        for name, value in self.settings.items():
            if name not in ignored and other.settings.get(name, value) != value:
                found.append(f"{name} was {value!r}")
        for name, digest in self.contents.items():
            if other.contents.get(name) != digest:
                found.append(f"the {name} changed")
        return found


def _is_sound(record: RunRecord) -> bool:
    counts = [record.settings[name] for name in _COUNTS]
    has_counts = all(type(count) is int and count >= 0 for count in counts)
    stays_inside = not any(Path(name).is_absolute() or ".." in Path(name).parts for name in record.written)
    return record.engine in ENGINES and isinstance(record.settings["task"], str) and has_counts and stays_inside


def read(path: Path) -> RunRecord:
    """Read a record of any format, as today's."""
    try:
        stored = json.loads(files.read_text(path, "a run's record", 2**24))
        if int(stored["format"]) > FORMAT:
            raise EcaffeError(f"{path}: format {stored['format']} is from a later ecaffe. Upgrade to open it.")
        record = json_files.checked(RunRecord, migrations.upgraded_record(stored, path.parent))
        if _is_sound(record):
            return record
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        pass
    raise EcaffeError(
        f"{path}: damaged, or not the record of a run of ecaffe's. Nothing was changed. Train in a new folder; any "
        "weights in this one can still be given with --weights."
    )
