"""Where a run goes on from. Finished weights are moved aside, and never deleted."""

import json
from functools import partial

from ecaffe import files, ranks
from ecaffe.errors import EcaffeError, listing
from ecaffe.training.engine import Engine, Trainer, UnreadableSnapshot
from ecaffe.training.job import Job
from ecaffe.training.run import Run


def _set_result_aside(run: Run, label: str) -> list[str]:
    """Returns the new names. The record forgets them last, so that a stop in between loses nothing."""
    result = run.written("result")
    tops = dict.fromkeys(run.folder / path.relative_to(run.folder).parts[0] for path in result)
    moved = [run.keep_aside(path, label) for path in tops if path.exists()]
    run.forget(result)
    return [path.name for path in moved]


def _can_be_loaded(engine: Engine, job: Job, run: Run) -> bool:
    try:
        return bool(engine.model(job.task, run))
    except EcaffeError:
        return False


def is_finished(engine: Engine, job: Job, run: Run, steps: int) -> bool:
    """A result that is damaged is set aside, so that it is written again."""
    result = run.written("result")
    if not result:
        return False
    damaged = run.damaged(result)
    if not damaged and any(file.sha256 is None for file in result.values()) and not _can_be_loaded(engine, job, run):
        damaged = list(result)
    if damaged:
        kept = _set_result_aside(run, "not-as-written")
        job.note(
            f"{damaged[0]} was missing or damaged, and is made again."
            + f" What was there is {listing(kept)}." * bool(kept)
        )
    return not damaged and run.finished_steps >= steps


def check_best(job: Job, run: Run) -> None:
    if lost := run.damaged(best := run.written("best")):
        if lost[0].exists():
            run.keep_aside(lost[0], "not-as-written")
        run.forget(best)
        job.note(f"{lost[0]} was missing or damaged. Those weights, of step {best[lost[0]].step}, are lost.")


def _restored(job: Job, run: Run, trainer: Trainer) -> int:
    """The step of the latest snapshot that is whole; 0 if there is none."""
    for step, written in ranks.by_first(run.snapshot_files).items():
        try:
            if not ranks.by_first(partial(run.damaged, written)):
                trainer.restore(list(written))
                return step
        except UnreadableSnapshot:
            pass
        job.note(f"The snapshot of step {step} in {run.snapshots} is missing or damaged, so the run goes further back.")
    return 0


def _rewind(job: Job, run: Run, step: int) -> None:
    if finished := run.finished_steps:
        if not step:
            raise EcaffeError(
                f"{run.folder}: it has no snapshot left, so its optimizer cannot go on from step {finished}. To train "
                f"on from its weights, give --backbone {run.folder} and a new folder as --out."
            )
        kept = _set_result_aside(run, f"step-{finished}")
        job.note(f"The run trains on. What it had finished at step {finished} is kept as {listing(kept)}.")
    elif run.weights.exists():  # a stop came before the record named them
        run.keep_aside(run.weights, "unrecorded")
    run.forget(path for later, written in run.snapshot_files().items() if later > step for path in written)
    entries = [entry for entry in run.history() if entry["step"] <= step]
    if len(entries) < step:
        job.note(f"{run.log} lacks {step - len(entries)} of the steps so far, and so do the curves.")
    files.write(run.log, "".join(json.dumps(entry) + "\n" for entry in entries))
    run.copy_texts()


def resume(job: Job, run: Run, trainer: Trainer) -> int:
    """Returns the number of steps that are done."""
    step = _restored(job, run, trainer)
    ranks.by_first(partial(_rewind, job, run, step))
    return step
