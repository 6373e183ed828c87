"""The training loop. A step's batch and random numbers depend on its number alone, so a run that is
resumed reaches the weights of one that never stopped."""

import json
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial

from ecaffe import ranks
from ecaffe.errors import EcaffeError
from ecaffe.tasks.sampling import Batch, prefetched
from ecaffe.training import opening, resuming
from ecaffe.training.engine import Engine, Schedule, Start, Trainer
from ecaffe.training.job import Job
from ecaffe.training.run import LogEntry, Run
from ecaffe.training.validation import Validation


@contextmanager
def _deferred_stop() -> Iterator[list[int]]:
    """Ctrl-C and SIGTERM are only noted, so that the step in hand is finished and saved."""
    received: list[int] = []  # not an Event: a second signal could interrupt the handler that holds its lock
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = [signal.signal(number, lambda got, _: received.append(got)) for number in signals]
    try:
        yield received
    finally:
        for number, handler in zip(signals, previous):
            signal.signal(number, handler)


class _Loop:
    def __init__(self, job: Job, run: Run, schedule: Schedule, trainer: Trainer, validation: Validation) -> None:
        self.job, self.run, self.schedule, self.trainer, self.validation = job, run, schedule, trainer, validation

    def _own_batch(self, number: int) -> Batch:
        """Together the ranks take the samples of one larger batch."""
        return self.trainer.batch(number * ranks.count() + ranks.rank())

    def _diverged(self, step: int) -> EcaffeError:
        latest = next(iter(self.run.snapshot_files()), None)
        kept = f"The last good snapshot is that of step {latest}" if latest else f"{self.run.start} is untouched"
        return EcaffeError(
            f"{self.run.folder}: the loss or the weights became NaN or infinite by step {step}, which mostly means "
            f"that the learning rate is too high. {kept}. {self.trainer.how_to_slow_down()}"
        )

    def _keep(self, entry: LogEntry, saves: bool) -> None:
        step = int(entry["step"])
        with self.run.log.open("a") as log:
            print(json.dumps(entry), file=log)
        if saves:
            self.run.snapshots.mkdir(exist_ok=True)
            self.run.record_checksums(self.trainer.save(step), "snapshot", step)
            self.run.drop_old_snapshots()
        if saves or "held_out" in entry:
            self.validation.draw()

    def _take_step(self, step: int, batches: Iterator[Batch], signals: list[int]) -> None:
        started = time.perf_counter()
        own_loss = self.trainer.step(step - 1, batches)
        losses, stops = zip(*ranks.gather((own_loss, bool(signals))))
        entry = {"step": step, "loss": sum(losses), "seconds": round(time.perf_counter() - started, 4)}
        every, validates = self.schedule.snapshot_every, self.validation.is_due(step)
        saves = any(stops) or step == self.schedule.steps or bool(every and step % every == 0)
        if not math.isfinite(entry["loss"]) or ((saves or validates) and not self.trainer.is_finite()):
            raise self._diverged(step)
        if validates:
            entry["held_out"] = self.validation.score(self.trainer, step)
        ranks.by_first(partial(self._keep, entry, saves))
        self.job.progress(f"training {self.run.title}", step, self.schedule.steps)
        if any(stops):
            raise KeyboardInterrupt(f"Step {step} is saved; the same command resumes from it.")

    def _finish(self, step: int) -> None:
        self.validation.draw(at_once=True)
        extras = self.trainer.write_extras()
        self.trainer.write_weights(self.run.weights)
        self.run.record_checksums([*extras, self.run.weights], "result", step)

    def run_to_the_end(self) -> None:
        with _deferred_stop() as signals:
            done = resuming.resume(self.job, self.run, self.trainer)
            with closing(prefetched(self._own_batch, done * self.schedule.passes)) as batches:
                for step in range(done + 1, self.schedule.steps + 1):
                    self._take_step(step, batches, signals)
        ranks.by_first(partial(self._finish, max(done, self.schedule.steps)))


def train(engine: Engine, job: Job, run: Run, start: Start) -> None:
    """Start the run, or go on with it, until it has its weights."""
    with opening.opened(engine, job, run, start):
        start.free_weights()
        schedule = engine.schedule(job, run)
        validation = Validation(job, run, schedule)
        ranks.by_first(partial(job.before_steps, run))
        try:
            ranks.by_first(partial(resuming.check_best, job, run))
            if not ranks.by_first(partial(resuming.is_finished, engine, job, run, schedule.steps)):
                _Loop(job, run, schedule, engine.trainer(job, run, schedule), validation).run_to_the_end()
        except OSError as error:
            raise EcaffeError(
                f"{run.folder}: {error.strerror}. Free some space; the same command then resumes."
            ) from None
        validation.report()


def train_after(earlier: Run, engine: Engine, job: Job, run: Run, start: Callable[[], Start]) -> None:
    """For a stage that starts from an earlier one's weights. If that has trained on since, this one starts again."""
    made = start()
    if ranks.by_first(partial(_began_with_former_weights, run, made, earlier)):
        kept = ranks.by_first(partial(run.keep_aside, run.folder, "earlier"))
        job.note(f"{earlier.title} has trained on, so {run.title} starts again from it. What it had is in {kept}.")
        made = start()
    train(engine, job, run, made)


def _began_with_former_weights(run: Run, start: Start, earlier: Run) -> bool:
    return run.is_started and earlier.has_trained_on and not start.is_that_of(run)
