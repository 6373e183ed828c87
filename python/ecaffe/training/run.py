"""The run folder: everything that a training needs to go on, and all that it has made. The manual lists its files."""

import json
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.records import Record
from ecaffe.training import record as records
from ecaffe.training.record import Role, RunRecord, WrittenFile

KEPT_SNAPSHOTS = 2
LogEntry = dict[str, float]  # step, loss and seconds; and held_out, after a validation


class Mismatch(EcaffeError):
    """The folder holds another run than the one that is asked for."""


def _checksum(path: Path) -> str:
    return files.content_digest(path).hex()


class Run:
    """`engine` is for a new one. A folder that holds only a net and its weights can be read as a run too."""

    def __init__(self, folder: files.AnyPath, engine: str | None = None) -> None:
        self.folder = Path(folder)
        self.record_file = self.folder / "run.json"
        self.engine = engine or self._stored_engine()
        ending = ".caffemodel" if self.engine == "caffe" else ".safetensors"
        self.net = self.folder / ("deploy.prototxt" if self.engine == "caffe" else "net.json")
        self.start, self.weights, self.best = (self.folder / f"{name}{ending}" for name in ("start", "weights", "best"))
        self.solver = self.folder / "solver.prototxt"
        self.train_net = self.folder / "train.prototxt"
        self.original = self.folder / "original.prototxt"
        self.data = self.folder / "data.json"
        self.masks = self.folder / "masks.npz"
        self.contact_sheet = self.folder / "data.png"
        self.curves = self.folder / "curves.png"
        self.snapshots = self.folder / "snapshots"
        self.kernels = self.folder / "kernels.json"
        self.log = self.folder / "log.jsonl"
        self._copies = self.folder / "as-last-run"

    def _stored_engine(self) -> str:
        with suppress(EcaffeError):  # whoever needs the record says what is wrong with it
            return self.record().engine
        return "torch" if os.path.exists(self.folder / "net.json") else "caffe"

    def has_net(self, engine: str) -> bool:
        """Return whether the folder holds a whole net of that engine, and not just a backbone."""
        return self.engine == engine and os.path.exists(self.net)

    @property
    def title(self) -> str:
        seed = self.folder.parent.name
        return f"{seed}/{self.folder.name}" if seed.startswith("seed-") else self.folder.name

    def record(self) -> RunRecord:
        return records.read(self.record_file)

    def settings(self) -> Record:
        return self.record().settings

    def store(self, record: RunRecord) -> None:
        files.write(self.record_file, record.text())

    @property
    def is_started(self) -> bool:
        return self.record_file.exists() and self.record().prepared

    def mismatch(self, changes: list[str]) -> Mismatch:
        return Mismatch(
            f"{self.folder}: this run was started with other settings ({'; '.join(changes)}). "
            "Repeat them to resume it; to start afresh, use a new folder."
        )

    def written(self, role: Role) -> dict[Path, WrittenFile]:
        return {self.folder / name: file for name, file in self.record().written.items() if file.role == role}

    def record_checksums(self, paths: Iterable[Path], role: Role, step: int, score: float | None = None) -> None:
        """Record that these files are whole. They are on disk before the record says so."""
        record = self.record()
        for path in paths:
            with path.open("rb") as file:
                os.fsync(file.fileno())
            record.written[str(path.relative_to(self.folder))] = WrittenFile(role, step, _checksum(path), score)
        self.store(record)

    def forget(self, paths: Iterable[Path]) -> None:
        record = self.record()
        for path in paths:
            record.written.pop(str(path.relative_to(self.folder)), None)
        self.store(record)

    def damaged(self, written: dict[Path, WrittenFile]) -> list[Path]:
        """Return the files that are missing, or are not what was written."""
        return [path for path, x in written.items() if not path.is_file() or x.sha256 not in (None, _checksum(path))]

    @property
    def finished_steps(self) -> int:
        """The steps of its result; 0 if it has none."""
        return max((file.step for file in self.written("result").values()), default=0)

    @property
    def has_trained_on(self) -> bool:
        """Whether it has gone past weights that it had finished with, or has been started again."""
        return any(self.folder.glob("weights-step-*")) or self.folder.with_name(f"{self.folder.name}-earlier").exists()

    def snapshot_files(self) -> dict[int, dict[Path, WrittenFile]]:
        """Return the snapshots' files by their steps, the latest first."""
        found: dict[int, dict[Path, WrittenFile]] = {}
        for path, file in sorted(self.written("snapshot").items(), key=lambda item: -item[1].step):
            found.setdefault(file.step, {})[path] = file
        return found

    def drop_old_snapshots(self) -> None:
        old = [path for paths in list(self.snapshot_files().values())[KEPT_SNAPSHOTS:] for path in paths]
        self.forget(old)
        for path in set(self.snapshots.glob("step_iter_*")) - self.written("snapshot").keys():
            path.unlink()

    def remove_snapshots(self) -> None:
        if self.snapshots.exists():
            self.forget(self.written("snapshot"))
            shutil.rmtree(self.snapshots)

    def keep_aside(self, path: Path, label: str) -> Path:
        """Rename a file or a folder, and replace nothing."""
        target = path.with_name(f"{path.stem}-{label}{path.suffix}")
        while target.exists():
            target = target.with_name(f"{target.stem}-again{path.suffix}")
        return path.rename(target)

    def history(self) -> list[LogEntry]:
        """The log's entries, up to any line that is cut short."""
        entries = []
        for line in self.log.read_text(errors="replace").splitlines() if self.log.exists() else ():
            try:
                entry = json.loads(line)
                keys = ["step", "loss", "seconds"]
                if "held_out" in entry:
                    keys.append("held_out")
                entries.append({key: entry[key] + 0 for key in keys})  # the sum fails for what is no number
            except (ValueError, KeyError, TypeError):
                break
        return entries

    def _texts(self) -> list[Path]:
        return [self.net, self.solver, self.train_net, self.original]

    def copy_texts(self) -> None:
        """Copy the files that users may edit. A checksum cannot tell an edit from a truncated file; a copy can."""
        for path in filter(Path.exists, self._texts()):
            copy = self._copies / path.name
            if not copy.exists() or copy.read_bytes() != path.read_bytes():
                files.write(copy, path.read_bytes())

    def require_whole(self, *paths: Path) -> None:
        """Refuse a prototxt or net.json that has been cut off; by default, check them all."""
        for path in paths or self._texts():
            copy = self._copies / path.name
            then = copy.read_bytes().rstrip() if copy.is_file() else b""
            now = path.read_bytes().rstrip() if path.is_file() else b""
            if len(now) < len(then) and then.startswith(now):
                raise EcaffeError(
                    f"{path}: it is {'cut off' if now else 'missing or empty'}. Copy {copy} over it. If you shortened "
                    "it yourself, delete that copy."
                )

    def remove_leftovers(self) -> None:
        for path in (
            *self.folder.glob(".partial-*"),
            *self.folder.glob("*/.partial-*"),
            *self.snapshots.glob("*.partial"),
        ):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
