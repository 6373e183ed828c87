"""Apparent age as in the paper: an aligned face, the target (age - 45) / 45, a tanh and an L1 loss."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ecaffe import pictures, ranks
from ecaffe.arrays import Array, Picture
from ecaffe.datasets import ranges
from ecaffe.datasets.ages import Aged, open_ages
from ecaffe.datasets.summary import DataSummary
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath, Progress
from ecaffe.pictures.reading import Reading
from ecaffe.records import Record
from ecaffe.tasks import scores as scoring
from ecaffe.tasks.age.faces import Face, FaceFinder
from ecaffe.tasks.model import Answerer, Model
from ecaffe.tasks.sampling import Sampling
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.tasks.task import Row, Source, Task, Use

MIDDLE = 45  # years; tanh spans 0 to twice this


@dataclass
class Faces:
    train: list[Aged]
    val: list[Aged]
    aligner: FaceFinder
    found: dict[Path, Face]
    notes: list[str]
    reading: Reading
    summary: DataSummary

    def load(self, item: Aged) -> tuple[Picture, float]:
        return self.found[item.picture].cut(pictures.shown(pictures.read(item.picture, reading=self.reading))), item.age


class AgeEstimator(Answerer[float]):
    def __init__(self, model: Model, aligner: FaceFinder) -> None:
        super().__init__(model)
        self.aligner = aligner

    def __call__(self, picture: Picture) -> float:
        return float(MIDDLE + MIDDLE * self.model.scores(picture)[0])


class Age(Task[Faces, float, AgeEstimator]):
    name, title, metric = "age", "Apparent age", "mae"
    options = ("aligned", "mtcnn")
    lower_is_better = True

    def __init__(self, finder: Callable[[bool, AnyPath | None], FaceFinder]) -> None:
        """`finder` takes the options `aligned` and `mtcnn`."""
        self._finder = finder

    def open(self, source: Source, progress: Progress, answerer: AgeEstimator | None = None) -> Faces:
        train, val, notes = open_ages(source.folder, bool(answerer), source.choices.split)
        known = answerer.model.reading if answerer else source.reading
        reading, described = ranges.survey_pictures(train, val, source.folder, progress, source.bands, known)
        if reading.count > 3:
            raise EcaffeError(f"{source.folder}: its pictures have {reading.count} bands. Choose three with --bands.")
        aligner = answerer.aligner if answerer else self._finder(source.aligned, source.mtcnn)
        paths = list(dict.fromkeys(item.picture for item in train + val))
        faces = [Face()] * len(paths)
        if not source.aligned:
            faces = ranks.shared_out(
                paths,
                lambda path: aligner(pictures.shown(pictures.read(path, reading=reading))),
                partial(progress, "finding faces"),
            )
        notes += [] if answerer else aligner.notes
        for rule, which in (
            ("no face was found, and the whole picture is used", [p for p, x in zip(paths, faces) if x.count == 0]),
            (
                "there are several faces, and the largest is used",
                [p for p, x in zip(paths, faces) if (x.count or 0) > 1],
            ),
        ):
            if which:
                notes.append(f"In {len(which)} of {len(paths)} pictures, such as {which[0].name}, {rule}.")
        if old := sum(item.age > 2 * MIDDLE for item in train + val):
            notes.append(
                f"{old} ages are over {2 * MIDDLE}, outside tanh's range: they count, but cannot be predicted."
            )
        ages = [item.age for item in train or val]
        summary = DataSummary(f"tables of ages, from {min(ages):g} to {max(ages):g}", len(train), len(val), described)
        return Faces(train, val, aligner, dict(zip(paths, faces)), notes, reading, summary)

    def record(self, data: Faces) -> Record:
        return {"alignment": data.aligner.method}

    def outputs(self, data: Faces) -> int:
        return 1

    def sampling(self, data: Faces, common: Sampling) -> Sampling:
        return replace(common, aligned=data.aligner.method == "given", mtcnn=data.aligner.source)

    def sample(
        self, picture: Picture, truth: float, settings: Sampling, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        face = pictures.resized(picture, (settings.crop or self.schedule["crop"],) * 2)
        return settings.preprocess(face), np.full((1, 1, 1), (truth - MIDDLE) / MIDDLE, np.float32)

    def answerer(self, model: Model, use: Use | None = None) -> AgeEstimator:
        aligner = self._finder(use.aligned, use.mtcnn) if use else self._finder(True, None)
        model.notes += aligner.notes
        trained = model.records.get(self.name, {}).get("alignment")
        if use and trained not in (None, aligner.method):
            model.note(f"The faces' alignment is '{aligner.method}', and was '{trained}' in training. See --aligned.")
        return AgeEstimator(model, aligner)

    def score(self, answerer: AgeEstimator, data: Faces, progress: Callable[[int, int], None]) -> tuple[Scores, Ratios]:
        errors, seconds = scoring.each_picture(answerer, data, lambda truth, age: abs(age - truth), progress)
        ratios, metrics = scoring.means(errors), {"mae": float(np.mean(errors))}
        if all(item.deviation is not None for item in data.val):  # ChaLearn's own metric
            deviations = np.maximum(np.array([item.deviation for item in data.val], float), 1e-9)
            metrics["epsilon"] = float(np.mean(1 - np.exp(-0.5 * (errors / deviations) ** 2)))
        return Scores(metrics, len(errors), seconds), ratios

    def example(
        self, picture: Picture, truth: float, answers: Mapping[str, float], data: Faces
    ) -> tuple[str, dict[str, Picture]]:
        return "; ".join(f"{name}: {age:.1f}" for name, age in {"truth": truth, **answers}.items()), {"": picture}

    def describe(self, answerer: AgeEstimator, picture: Picture, target: Path | None) -> Row:
        face = answerer.aligner(picture := pictures.shown(picture))
        row: Row = {"age": round(answerer(face.cut(picture)), 1)}
        return row if face.count is None else row | {"faces": face.count}
