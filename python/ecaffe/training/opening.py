"""Takes hold of a run folder: fills a new one, or makes sure that an old one is this run's, and whole."""

import fcntl
import json
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ecaffe import ranks
from ecaffe.errors import EcaffeError
from ecaffe.training.engine import Engine, Start
from ecaffe.training.job import Job
from ecaffe.training.record import RunRecord
from ecaffe.training.run import Run


def lock(run: Run, held: ExitStack) -> None:
    try:
        run.folder.mkdir(parents=True, exist_ok=True)
        held.callback(os.close, descriptor := os.open(run.folder, os.O_RDONLY))
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise EcaffeError(f"{run.folder}: another process is training here. Wait, or use another folder.") from None
    except OSError as error:
        raise EcaffeError(f"{run.folder}: cannot make the folder: {error.strerror}. Choose another.") from None


def _fill(run: Run, record: RunRecord, start: Start) -> None:
    run.store(record)  # first, so that the folder is known for a run's if this is stopped
    record.settings |= start.write_nets()
    run.store(record)
    run.record_checksums(start.write_weights(), "start", 0)
    run.copy_texts()
    record = run.record()
    record.prepared = True
    run.store(record)


def _take_up(engine: Engine, run: Run, wanted: RunRecord, start: Start) -> None:
    record = run.record()
    if changes := record.differences(wanted):
        raise run.mismatch(changes)
    if not start.is_that_of(run):
        raise run.mismatch(["the start weights changed"])
    run.require_whole()
    if run.damaged(run.written("start")):
        run.record_checksums(start.write_weights(), "start", 0)
    if wanted.settings["steps"] > record.settings["steps"]:
        engine.extend(run, wanted.settings["steps"])
        record = run.record()
        record.settings["steps"] = wanted.settings["steps"]
        run.store(record)


@contextmanager
def opened(engine: Engine, job: Job, run: Run, start: Start) -> Iterator[None]:
    if re.search("[\\ud800-\\udfff]", str(run.folder)):
        raise EcaffeError(f"{run.folder}: the name is not UTF-8, which the snapshots need. Choose another.")
    settings = json.loads(json.dumps(start.settings | job.settings() | {"ranks": ranks.count()}))
    wanted = RunRecord(engine.name, settings, start.contents | job.contents, first_steps=settings["steps"])

    def begin() -> None:
        lock(run, held)
        is_ours = run.record_file.exists() and bool(run.record())
        if not is_ours and any(not path.name.startswith(".partial-") for path in run.folder.iterdir()):
            raise EcaffeError(f"{run.folder}: it holds files but is no run folder. Give a new or empty folder.")
        run.remove_leftovers()
        if run.is_started:
            _take_up(engine, run, wanted, start)
        else:
            _fill(run, wanted, start)

    with ExitStack() as held:
        ranks.by_first(begin)
        if not run.record_file.exists():
            raise EcaffeError(f"{run.folder}: rank {ranks.rank()} cannot see it. Use a folder that all machines share.")
        yield
