"""Scores nets on a job's val images. Scores are kept, by the content of the net, its weights and the images."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ecaffe import files, ranks
from ecaffe.tasks.model import TaskPredictor
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.training.engine import Engine
from ecaffe.training.job import Job
from ecaffe.training.run import Run


@dataclass(frozen=True)
class Contestant:
    """A net to score: a folder's, or its weights at another output stride."""

    run: Run
    output_stride: int | None = None


class Judge:
    def __init__(self, engine: Engine, job: Job, folder: Path) -> None:
        self._engine = engine
        self._job = job
        self._folder = folder
        self._data_digest = job.digest("val") + json.dumps(job.records()) + version("ecaffe")

    def _path(self, contestant: Contestant) -> Path:
        contents = [files.content_digest(path).hex() for path in (contestant.run.net, contestant.run.weights)]
        key = f"{contents} {contestant.output_stride} {self._data_digest} {self._engine.precision}"
        return self._folder / f"{files.digest(key)}.json"

    def _kept(self, path: Path) -> tuple[Scores, Ratios] | None:
        with suppress(OSError, ValueError, TypeError, KeyError):  # a damaged file is made again
            stored = json.loads(path.read_text())
            return Scores(**stored["scores"]), np.array(stored["ratios"], float)
        return None

    def predictor(self, contestant: Contestant) -> TaskPredictor[object]:
        task = self._job.task
        return task.predictor(self._engine.model(task, contestant.run, contestant.output_stride))

    def score(self, title: str, contestant: Contestant) -> tuple[Scores, Ratios]:
        path = self._path(contestant)
        job = self._job
        if kept := ranks.by_first(partial(self._kept, path)):
            return kept
        scores, ratios = job.task.score(self.predictor(contestant), job.data, partial(job.progress, f"scoring {title}"))
        ranks.by_first(partial(files.write, path, json.dumps({"scores": asdict(scores), "ratios": ratios.tolist()})))
        return scores, ratios
