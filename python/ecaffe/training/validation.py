"""Scores a net on the held-out images as it trains, keeps the best weights, and draws the curves."""

import time
from functools import partial

from ecaffe import images, ranks
from ecaffe.datasets.data_set import holding_out
from ecaffe.images import charts
from ecaffe.tasks.scores import title_of
from ecaffe.training.job import Job
from ecaffe.training.method import Inputs, Schedule, SupervisedTrainer, Trainer
from ecaffe.training.run import Run

_USUAL_COUNT = 10  # of validations in a run
_FEWEST_STEPS_BETWEEN = 20
_SECONDS_BETWEEN_DRAWINGS = 30


class Validation:
    """With unlabelled images, or none held out, it only draws the loss."""

    def __init__(self, inputs: Inputs, run: Run, schedule: Schedule) -> None:
        self._job = inputs if isinstance(inputs, Job) and inputs.held_out else None
        self._run = run
        self._schedule = schedule
        self._drawn_at = time.monotonic()

    def is_due(self, step: int) -> bool:
        if not self._job:
            return False
        usual = max(self._schedule.steps // _USUAL_COUNT, _FEWEST_STEPS_BETWEEN)
        every = self._job.validate_every or self._schedule.validate_every or usual
        return step % every == 0 or step == self._schedule.steps

    def score(self, trainer: Trainer, step: int) -> float:
        assert self._job and isinstance(trainer, SupervisedTrainer)
        task = self._job.task
        held_out = holding_out(self._job.data, self._job.held_out)
        scores, _ = task.score(task.predictor(trainer.model()), held_out, lambda *_: None)
        ranks.by_first(partial(self._keep_if_best, trainer, step, scores.score, task.lower_is_better))
        return scores.score

    def _keep_if_best(self, trainer: SupervisedTrainer, step: int, score: float, lower_is_better: bool) -> None:
        run = self._run
        sign = -1 if lower_is_better else 1
        if all(sign * score > sign * (best.score or 0) for best in run.written("best").values()):
            trainer.write_weights(run.best)
            run.record_checksums([run.best], "best", step, score)

    def draw(self, at_once: bool = False) -> None:
        if not at_once and time.monotonic() - self._drawn_at < _SECONDS_BETWEEN_DRAWINGS:
            return
        history = self._run.history()
        losses = {int(entry["step"]): entry["loss"] for entry in history}
        scores = {int(entry["step"]): entry["held_out"] for entry in history if "held_out" in entry}
        best_step = next((file.step for file in self._run.written("best").values()), None)
        metric = title_of(self._job.task.metric) if self._job else ""
        images.write(self._run.curves, charts.curves(losses, scores, metric, best_step), quickly=True)
        self._drawn_at = time.monotonic()

    def report(self) -> None:
        """Note the last and the best score."""
        run = self._run
        best = next(iter(run.written("best").values()), None)
        history = run.history()
        if not (self._job and best and history and "held_out" in history[-1]):
            return
        self._job.note(
            f"On {len(self._job.held_out)} images held out of the training split, {run.title} has a "
            f"{title_of(self._job.task.metric)} of {history[-1]['held_out']:.1f}. Its best was {best.score:.1f}, at "
            f"step {best.step} (--weights best). See {run.curves}."
        )
