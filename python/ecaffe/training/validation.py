"""Scores a net on the held-out images as it trains, keeps the best weights, and draws the curves."""

import time
from functools import partial

from ecaffe import images, ranks
from ecaffe.datasets.data_set import holding_out
from ecaffe.images import charts
from ecaffe.tasks.scores import title_of
from ecaffe.training.engine import Schedule, Trainer
from ecaffe.training.job import Job
from ecaffe.training.run import Run

_USUAL_COUNT = 10  # in a run
_FEWEST_STEPS_BETWEEN = 20
_SECONDS_BETWEEN_DRAWINGS = 30


class Validation:
    def __init__(self, job: Job, run: Run, schedule: Schedule) -> None:
        self._job, self._run, self._last = job, run, schedule.steps
        self._data = holding_out(job.data, job.held_out)
        usual = max(schedule.steps // _USUAL_COUNT, _FEWEST_STEPS_BETWEEN)
        self._every = job.validate_every or schedule.validate_every or usual
        self._drawn_at = time.monotonic()

    def is_due(self, step: int) -> bool:
        return bool(self._data.val) and (step % self._every == 0 or step == self._last)

    def score(self, trainer: Trainer, step: int) -> float:
        task = self._job.task
        score = task.score(task.predictor(trainer.model()), self._data, lambda *_: None)[0].score
        ranks.by_first(partial(self._keep_if_best, trainer, step, score))
        return score

    def _keep_if_best(self, trainer: Trainer, step: int, score: float) -> None:
        run, sign = self._run, -1 if self._job.task.lower_is_better else 1
        if all(sign * score > sign * (best.score or 0) for best in run.written("best").values()):
            trainer.write_weights(run.best)
            run.record_checksums([run.best], "best", step, score)

    def draw(self, at_once: bool = False) -> None:
        if at_once or time.monotonic() - self._drawn_at > _SECONDS_BETWEEN_DRAWINGS:
            history = self._run.history()
            losses = {int(entry["step"]): entry["loss"] for entry in history}
            scores = {int(entry["step"]): entry["held_out"] for entry in history if "held_out" in entry}
            best = next((file.step for file in self._run.written("best").values()), None)
            chart = charts.curves(losses, scores, title_of(self._job.task.metric), best)
            images.write(self._run.curves, chart, quickly=True)
            self._drawn_at = time.monotonic()

    def report(self) -> None:
        run, metric = self._run, title_of(self._job.task.metric)
        last = [entry["held_out"] for entry in run.history()[-1:] if "held_out" in entry]
        for best in run.written("best").values() if last else ():
            self._job.note(
                f"On {len(self._data.val)} images held out of the training split, {run.title} has a {metric} of "
                f"{last[0]:.1f}. Its best was {best.score:.1f}, at step {best.step} (--weights best). See {run.curves}."
            )
