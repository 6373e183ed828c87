"""Where a run goes on from. Finished weights are moved aside, and never deleted."""

import json
from functools import partial

from ecaffe import files, ranks
from ecaffe.errors import EcaffeError, listing
from ecaffe.training.method import Method, Trainer, UnreadableSnapshot
from ecaffe.training.run import Run


def _set_result_aside(run: Run, label: str) -> list[str]:
    """Rename the result's files, and return the new names. The record forgets them last, so a stop loses nothing."""
    result = run.written("result")
    tops = dict.fromkeys(run.folder / path.relative_to(run.folder).parts[0] for path in result)
    moved = [run.keep_aside(path, label) for path in tops if path.exists()]
    run.forget(result)
    return [path.name for path in moved]


def is_finished(method: Method, run: Run, steps: int) -> bool:
    """Return whether the run has a whole result of so many steps. A damaged one is set aside, to be written again."""
    result = run.written("result")
    if not result:
        return False
    damaged = run.damaged(result)
    lacks_checksums = any(file.sha256 is None for file in result.values())
    if not damaged and lacks_checksums and not method.can_load_result(run):
        damaged = list(result)
    if not damaged:
        return run.finished_steps >= steps

    note = f"{damaged[0]} was missing or damaged, and is made again."
    kept = _set_result_aside(run, "not-as-written")
    if kept:
        note += f" What was there is {listing(kept)}."
    method.inputs.note(note)
    return False


def check_best(method: Method, run: Run) -> None:
    """Forget the best weights if their file is damaged."""
    best = run.written("best")
    damaged = run.damaged(best)
    if not damaged:
        return
    path = damaged[0]
    if path.exists():
        run.keep_aside(path, "not-as-written")
    run.forget(best)
    method.inputs.note(f"{path} was missing or damaged. Those weights, of step {best[path].step}, are lost.")


def _restore_latest(method: Method, run: Run, trainer: Trainer) -> int:
    """Restore the latest snapshot that is whole, and return its step; 0 if there is none."""
    for step, written in ranks.by_first(run.snapshot_files).items():
        try:
            if not ranks.by_first(partial(run.damaged, written)):
                trainer.restore(list(written))
                return step
        except UnreadableSnapshot:
            pass
        method.inputs.note(
            f"The snapshot of step {step} in {run.snapshots} is missing or damaged, so the run goes further back."
        )
    return 0


def _lengthen(method: Method, run: Run, steps: int) -> None:
    method.write_steps(run, steps)
    record = run.record()
    record.settings["steps"] = steps
    run.store(record)


def _rewind(method: Method, run: Run, step: int, longer: int | None) -> None:
    """Make the folder say that `step` is the last one done."""
    finished = run.finished_steps
    if finished and not step:
        raise EcaffeError(
            f"{run.folder}: it has no snapshot left, so its optimizer cannot go on from step {finished}. To train "
            f"on from its weights, give --backbone {run.folder} and a new folder as --out."
        )
    if longer:
        _lengthen(method, run, longer)
    if finished:
        kept = _set_result_aside(run, f"step-{finished}")
        method.inputs.note(f"The run trains on. What it had finished at step {finished} is kept as {listing(kept)}.")
    elif run.weights.exists():  # a stop came before the record named them
        run.keep_aside(run.weights, "unrecorded")

    run.forget(path for later, written in run.snapshot_files().items() if later > step for path in written)
    entries = [entry for entry in run.history() if entry["step"] <= step]
    if len(entries) < step:
        method.inputs.note(f"{run.log} lacks {step - len(entries)} of the steps so far, and so do the curves.")
    files.write(run.log, "".join(json.dumps(entry) + "\n" for entry in entries))
    run.copy_texts()


def resume(method: Method, run: Run, trainer: Trainer, longer: int | None) -> int:
    """Put the trainer and the folder at the latest snapshot, and return its step.

    `longer` is the run's new number of steps. It is stored only here, once the run is known to be able to go on.
    """
    step = _restore_latest(method, run, trainer)
    ranks.by_first(partial(_rewind, method, run, step, longer))
    return step
