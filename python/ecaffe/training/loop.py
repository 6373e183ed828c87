"""The one training loop.

A step's batch and random numbers depend on its number alone, so a resumed run reaches the weights of an unbroken one.
"""

import json
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial

from ecaffe import ranks
from ecaffe.errors import EcaffeError, OutOfMemory
from ecaffe.tasks.sampling import Batch, prefetched
from ecaffe.training import opening, resuming
from ecaffe.training.method import Method, Schedule
from ecaffe.training.run import LogEntry, Run
from ecaffe.training.validation import Validation


@contextmanager
def _deferred_stop() -> Iterator[list[int]]:
    """Only note Ctrl-C and SIGTERM, so that the step in hand is finished and saved."""
    received: list[int] = []  # not an Event: a second signal could interrupt the handler that holds its lock
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = [signal.signal(number, lambda got, _: received.append(got)) for number in signals]
    try:
        yield received
    finally:
        for number, handler in zip(signals, previous):
            signal.signal(number, handler)


@contextmanager
def _reporting_shortages(run: Run) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise EcaffeError(f"{run.folder}: {cause}. Free some space; the same command then resumes.") from None
    except MemoryError:
        raise OutOfMemory(run.folder, "Use a smaller --crop or --batch, in a new folder.") from None


class _Loop:
    def __init__(self, method: Method, run: Run, schedule: Schedule, validation: Validation) -> None:
        self.method = method
        self.run = run
        self.schedule = schedule
        self.validation = validation
        self.trainer = method.trainer(run, schedule)
        self.saved_at = time.monotonic()

    def _own_batch(self, number: int) -> Batch:
        """Together the ranks take the samples of one larger batch."""
        return self.trainer.batch(number * ranks.count() + ranks.rank())

    def _diverged(self, step: int) -> EcaffeError:
        latest = next(iter(self.run.snapshot_files()), None)
        kept = f"The last good snapshot is that of step {latest}" if latest else "The start weights are untouched"
        return EcaffeError(
            f"{self.run.folder}: the loss or the weights became NaN or infinite by step {step}, which mostly means "
            f"that the learning rate is too high. {kept}. {self.trainer.how_to_slow_down()}"
        )

    def _wants_snapshot(self, step: int) -> bool:
        schedule = self.schedule
        if step == schedule.steps:
            return self.method.keeps_snapshots
        if schedule.snapshot_every and step % schedule.snapshot_every == 0:
            return True
        return 0 < schedule.snapshot_seconds <= time.monotonic() - self.saved_at

    def _record(self, entry: LogEntry, saves: bool) -> None:
        step = int(entry["step"])
        with self.run.log.open("a") as log:
            print(json.dumps(entry), file=log)
        if saves:
            self.run.snapshots.mkdir(exist_ok=True)
            self.run.record_checksums(self.trainer.save(step), "snapshot", step)
            self.run.drop_old_snapshots()
            self.saved_at = time.monotonic()
        if saves or "held_out" in entry:
            self.validation.draw()

    def _take_step(self, step: int, batches: Iterator[Batch], signals: list[int]) -> None:
        started = time.perf_counter()
        own_loss = self.trainer.step(step - 1, batches)
        losses, stops, snapshots = zip(*ranks.gather((own_loss, bool(signals), self._wants_snapshot(step))))
        entry = {"step": step, "loss": sum(losses), "seconds": round(time.perf_counter() - started, 4)}

        saves = any(stops) or any(snapshots)
        validates = self.validation.is_due(step)
        uses_weights = saves or validates or step == self.schedule.steps
        if not math.isfinite(entry["loss"]) or (uses_weights and not self.trainer.is_finite()):
            raise self._diverged(step)
        if validates:
            entry["held_out"] = self.validation.score(self.trainer, step)
        ranks.by_first(partial(self._record, entry, saves))

        self.method.inputs.progress(f"training {self.run.title}", step, self.schedule.steps)
        if any(stops):
            raise KeyboardInterrupt(f"Step {step} is saved; the same command resumes from it.")

    def _finish(self, step: int) -> None:
        self.validation.draw(at_once=True)
        self.run.record_checksums(self.trainer.write_result(), "result", step)

    def run_to_the_end(self, longer: int | None) -> int:
        with _deferred_stop() as signals:
            done = resuming.resume(self.method, self.run, self.trainer, longer)
            with closing(prefetched(self._own_batch, done * self.schedule.passes)) as batches:
                for step in range(done + 1, self.schedule.steps + 1):
                    self._take_step(step, batches, signals)
        ranks.by_first(partial(self._finish, max(done, self.schedule.steps)))
        return done


def train(method: Method, run: Run) -> int:
    """Start the run, or go on with it, until it has its result. Returns how many steps were done already."""
    with _reporting_shortages(run), opening.opened(method, run):
        method.free_start()
        steps = method.settings["steps"]
        longer = steps if steps > run.settings()["steps"] else None
        schedule = method.schedule(run, longer)
        validation = Validation(method.inputs, run, schedule)
        ranks.by_first(partial(method.inputs.announce, run))
        ranks.by_first(partial(resuming.check_best, method, run))

        done = schedule.steps
        if not ranks.by_first(partial(resuming.is_finished, method, run, schedule.steps)):
            done = _Loop(method, run, schedule, validation).run_to_the_end(longer)
        if not method.keeps_snapshots:
            ranks.by_first(run.remove_snapshots)
        validation.report()
        method.report(run)
    return done


def train_after(earlier: Run, make_method: Callable[[], Method], run: Run) -> None:
    """Train a stage that starts from an earlier one's weights. If that has trained on since, this one starts again."""
    method = make_method()
    if ranks.by_first(partial(_began_with_former_weights, run, method, earlier)):
        kept = ranks.by_first(partial(run.keep_aside, run.folder, "earlier"))
        method.inputs.note(
            f"{earlier.title} has trained on, so {run.title} starts again from it. What it had is in {kept}."
        )
        method = make_method()
    train(method, run)


def _began_with_former_weights(run: Run, method: Method, earlier: Run) -> bool:
    return run.is_started and earlier.has_trained_on and not method.has_start_of(run)
