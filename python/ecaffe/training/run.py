"""The run folder: everything that a training needs to go on, and all that it has made.

run.json            the format's version and the settings
solver.prototxt, train.prototxt, deploy.prototxt    what runs; edits count
original.prototxt   in a dense run, the net that it was made from
start.caffemodel    the weights at step 0, but for those of new layers
data.png            some of the pictures with their labels, as they were read
snapshots/          the latest two, as Caffe writes them
log.jsonl           a line for each step
weights.caffemodel  the result; it appears when the training is done
"""

import fcntl
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.graph import prototxt
from ecaffe.runtime import caffemodel, ranks
from ecaffe.runtime.caffemodel import Weights
from ecaffe.training.own_solver import OwnSolver

FORMAT = 2  # 1 knew a run's weights, net and data by their names alone
KEPT_SNAPSHOTS = 2


def _changes(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    changed = [key for key in stored if stored[key] != given.get(key, stored[key])]
    if "contents" in stored:  # then files may be renamed
        changed = [key for key in changed if key not in ("backbone", "weights", "names", "contents")]
        then, now = stored["contents"], given["contents"]
        others = [f"the {name} changed" for name in now | then if then.get(name) != now.get(name)]
        return [f"{key} was {stored[key]!r}" for key in changed] + others
    return [f"{key} was {stored[key]!r}" for key in changed]


class Run:
    def __init__(self, folder: files.AnyPath) -> None:
        self.folder = Path(folder)
        self.record = self.folder / "run.json"
        self.solver = self.folder / "solver.prototxt"
        self.train_net = self.folder / "train.prototxt"
        self.net = self.folder / "deploy.prototxt"
        self.original = self.folder / "original.prototxt"
        self.contact_sheet = self.folder / "data.png"
        self.start = self.folder / "start.caffemodel"
        self.snapshots = self.folder / "snapshots"
        self.log = self.folder / "log.jsonl"
        self.weights = self.folder / "weights.caffemodel"

    def settings(self) -> dict[str, Any]:
        try:
            record = json.loads(files.decode(files.read_bytes(self.record, "a run's record", 2**24)))
            version, settings = int(record["format"]), dict(record["settings"])
            dict(settings.get("contents", {}))
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            raise EcaffeError(f"{self.record}: damaged, or not a run's record. Start a run in a new folder.") from None
        if version > FORMAT:
            raise EcaffeError(f"{self.record}: format {version} is from a later ecaffe. Upgrade to open it.")
        return settings

    @property
    def title(self) -> str:
        seed = self.folder.parent.name
        return f"{seed}/{self.folder.name}" if seed.startswith("seed-") else self.folder.name

    @property
    def is_started(self) -> bool:
        return self.record.exists() and self.start.exists()

    def own_solver(self) -> OwnSolver:
        return OwnSolver(prototxt.read_solver(self.solver), prototxt.read(self.train_net))

    def start_weights(self) -> Weights:
        return caffemodel.read(self.start) if self.start.stat().st_size else Weights(source=str(self.start))

    @contextmanager
    def opened(self, settings: dict[str, Any], prepare: Callable[[], None]) -> Iterator[None]:
        """Hold the folder for one training. A new one is filled by `prepare`; an old one must match."""
        if re.search("[\\ud800-\\udfff]", str(self.folder)):
            raise EcaffeError(f"{self.folder}: the name is not UTF-8, which Caffe's snapshots need. Choose another.")
        with ExitStack() as held:

            def begin() -> None:
                self._lock(held)
                self._begin(json.loads(json.dumps(settings | {"ranks": ranks.count()})), prepare)

            ranks.by_first(begin)
            if ranks.rank() and not self.start.exists():
                raise EcaffeError(
                    f"{self.folder}: rank {ranks.rank()} cannot see it. Use a folder that all machines share."
                )
            yield

    def _lock(self, held: ExitStack) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            held.callback(os.close, lock := os.open(self.folder, os.O_RDONLY))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise EcaffeError(
                f"{self.folder}: another process is training here. Wait, or use another folder."
            ) from None
        except OSError as error:
            raise EcaffeError(f"{self.folder}: cannot make the folder: {error.strerror}. Choose another.") from None

    def _begin(self, settings: dict[str, Any], prepare: Callable[[], None]) -> None:
        for leftover in (*self.folder.glob(".partial-*"), *self.snapshots.glob("*.partial")):
            leftover.unlink()
        if not self.record.exists() and any(self.folder.iterdir()):
            raise EcaffeError(f"{self.folder}: it holds files but is no run folder. Give a new or empty folder.")
        if self.is_started:
            if changes := _changes(self.settings(), settings):
                raise self.mismatch(changes)
            return
        self._store(settings)
        prepare()  # ends by writing start.caffemodel

    def mismatch(self, changes: list[str]) -> EcaffeError:
        return EcaffeError(
            f"{self.folder}: this run was started with other settings ({'; '.join(changes)}). "
            "Repeat them to resume it; to start afresh, use a new folder or delete this one."
        )

    def _store(self, settings: dict[str, Any]) -> None:
        files.write(self.record, json.dumps({"format": FORMAT, "settings": settings}, indent=2) + "\n")

    def remember(self, **found: object) -> None:
        """Add settings that preparing the run has worked out."""
        self._store(self.settings() | found)

    def states(self) -> list[Path]:
        """The whole snapshots, oldest first. Caffe writes the solver's state after the weights."""
        found = {
            int(match[1]): path
            for path in self.snapshots.glob("*.solverstate")
            if (match := re.search(r"_iter_(\d+)$", path.stem)) and path.with_suffix(".caffemodel").exists()
        }
        return [found[step] for step in sorted(found)]

    def drop_old_snapshots(self) -> None:
        kept = [path for state in self.states()[-KEPT_SNAPSHOTS:] for path in (state.with_suffix(".caffemodel"), state)]
        for path in kept:
            with path.open("rb") as file:
                os.fsync(file.fileno())  # on disk before the older ones go
        for path in set(self.snapshots.glob("step_iter_*")) - set(kept):
            path.unlink()

    def history(self) -> list[dict[str, float]]:
        """The log's entries. A last line that a kill cut short is left out."""
        entries = []
        for line in self.log.read_text(errors="replace").splitlines() if self.log.exists() else ():
            try:
                entry = json.loads(line)
                entries.append({key: entry[key] for key in ("step", "loss", "seconds")})
            except (ValueError, KeyError, TypeError):
                break
        return entries
