"""Takes hold of a run folder: fills a new one, or makes sure that an old one is this run's, and whole."""

import fcntl
import json
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ecaffe import outputs, ranks
from ecaffe.errors import EcaffeError
from ecaffe.training.method import Method
from ecaffe.training.record import RunRecord
from ecaffe.training.run import Run


def lock(run: Run, held: ExitStack) -> None:
    try:
        run.folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(run.folder, os.O_RDONLY)
        held.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise EcaffeError(f"{run.folder}: another process is training here. Wait, or use another folder.") from None
    except OSError as error:
        raise EcaffeError(f"{run.folder}: cannot make the folder: {error.strerror}. Choose another.") from None


def _wanted_record(method: Method) -> RunRecord:
    settings = method.settings | method.inputs.settings() | {"ranks": ranks.count()}
    settings = json.loads(json.dumps(settings))  # as they will be read back: tuples become lists
    contents = method.contents | method.inputs.contents()
    return RunRecord(method.engine, settings, contents, first_steps=settings["steps"])


def _fill(method: Method, run: Run, record: RunRecord) -> None:
    run.store(record)  # first, so that the folder is known for a run's if this is stopped
    record.settings |= method.write_nets(run)
    run.store(record)
    run.record_checksums(method.write_start(run), "start", 0)
    run.copy_texts()
    record = run.record()
    record.prepared = True
    run.store(record)


def _take_up(method: Method, run: Run, wanted: RunRecord) -> None:
    record = run.record()
    changes = record.differences(wanted, may_train_on=method.keeps_snapshots)
    if changes:
        raise run.mismatch(changes)
    if not method.has_start_of(run):
        raise run.mismatch(["the start weights changed"])
    run.require_whole()

    if wanted.contents.keys() - record.contents.keys():  # digests that an earlier release did not take
        record.contents = wanted.contents
        run.store(record)
    if run.damaged(run.written("start")):
        run.record_checksums(method.write_start(run), "start", 0)


def _begin(method: Method, run: Run, wanted: RunRecord, held: ExitStack) -> None:
    lock(run, held)
    outputs.own(run.folder)  # or else it is refused here, before anything is written
    method.migrate(run)
    if run.record_file.exists():
        run.record()  # another tool's run.json is refused here, before anything is removed
    elif any(not path.name.startswith(".") for path in run.folder.iterdir()):
        raise EcaffeError(f"{run.folder}: it holds files but is no run folder. Give a new or empty folder.")
    run.remove_leftovers()
    if run.is_started:
        _take_up(method, run, wanted)
    else:
        _fill(method, run, wanted)
    method.inputs.store(run)


@contextmanager
def opened(method: Method, run: Run) -> Iterator[None]:
    """Hold the folder's lock, with the folder ready for this method's next step."""
    if re.search("[\\ud800-\\udfff]", str(run.folder)):
        raise EcaffeError(f"{run.folder}: the name is not UTF-8, which the snapshots need. Choose another.")
    wanted = _wanted_record(method)
    with ExitStack() as held:
        ranks.by_first(lambda: _begin(method, run, wanted, held))
        outputs.own(run.folder)  # on the other ranks too
        if not run.record_file.exists():
            raise EcaffeError(f"{run.folder}: rank {ranks.rank()} cannot see it. Use a folder that all machines share.")
        yield
