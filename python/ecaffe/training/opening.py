"""Takes hold of a run folder: fills a new one, or makes sure that an old one is this run's, and whole."""

import fcntl
import itertools
import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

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


def _only_the_data_changed(method: Method, record: RunRecord, wanted: RunRecord) -> bool:
    data_contents = method.inputs.contents()
    follow_the_data = {*method.inputs.settings(), "class_weights", "flip"}
    settings = {name: value for name, value in record.settings.items() if name not in follow_the_data}
    settings["steps"] = 0
    contents = {name: digest for name, digest in record.contents.items() if name not in data_contents}
    has_changed = not data_contents.items() <= record.contents.items()
    has_changed |= record.settings.get("classes") != wanted.settings.get("classes")
    return has_changed and not replace(record, settings=settings, contents=contents).differences(wanted, True)


def _start_again(method: Method, run: Run, wanted: RunRecord) -> None:
    """Keep what the run has made as a run folder inside it. Nothing is removed before that copy is whole."""
    earlier = [path.name for path in run.folder.glob("earlier-*")]
    names = (f"earlier-{number}" for number in itertools.count(1))
    kept = run.folder / next(name for name in names if name not in earlier)
    own = {run.folder / Path(name).parts[0] for name in run.record().written}
    partial = run.folder / ".partial-earlier"
    left_out = shutil.ignore_patterns(str(method.cache), run.snapshots.name, "earlier-*", ".partial-*")
    shutil.copytree(run.folder, partial, ignore=left_out)
    partial.rename(kept)
    run.store(wanted)
    for path in filter(Path.exists, (*own, run.log, run.contact_sheet, run.curves)):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()
    method.inputs.note(f"The images or labels have changed, so the run starts again. What it had is in {kept}.")


def _begin(method: Method, run: Run, wanted: RunRecord, held: ExitStack) -> None:
    lock(run, held)
    outputs.own(run.folder)  # or else it is refused here, before anything is written
    method.migrate(run)
    if run.record_file.exists():
        run.record()  # another tool's run.json is refused here, before anything is removed
    elif any(not path.name.startswith(".") for path in run.folder.iterdir()):
        raise EcaffeError(f"{run.folder}: it holds files but is no run folder. Give a new or empty folder.")
    run.remove_leftovers()
    if run.is_started and method.cache and _only_the_data_changed(method, run.record(), wanted):
        _start_again(method, run, wanted)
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
