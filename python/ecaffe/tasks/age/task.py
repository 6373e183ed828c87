"""Apparent age as in the paper: an aligned face, the target (age - 45) / 45, a tanh and an L1 loss."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ecaffe.datasets import ranges
from ecaffe.datasets.ages import Aged, open_ages
from ecaffe.datasets.summary import DataSummary
from ecaffe.errors import EcaffeError
from ecaffe.files import Progress
from ecaffe.graph.prototxt import NetFile
from ecaffe.models import heads, trainable
from ecaffe.runtime import pictures, ranks
from ecaffe.runtime.caffemodel import Array, Weights
from ecaffe.runtime.pictures import Picture, Reading
from ecaffe.tasks import scores as scoring
from ecaffe.tasks.age.faces import Aligner, Face
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.tasks.task import Row, Source
from ecaffe.tasks.whole_picture import Estimator, WholePictureTask
from ecaffe.training.sampling import Sampling

MIDDLE = 45  # years; tanh spans 0 to twice this


@dataclass
class Faces:
    train: list[Aged]
    val: list[Aged]
    aligner: Aligner
    found: dict[Path, Face]
    notes: list[str]
    reading: Reading
    summary: DataSummary

    def load(self, item: Aged) -> tuple[Picture, float]:
        return self.found[item.picture].cut(pictures.shown(pictures.read(item.picture, reading=self.reading))), item.age


class AgeModel(Estimator):
    def __init__(self, net: NetFile, weights: Weights, aligner: Aligner, precision: str) -> None:
        super().__init__(net, weights, precision)
        if self.output.channels != 1 or self.engine.nodes[-1].type != "TanH":
            raise EcaffeError(
                f"{net.source}: a net for age must end in one value and a TanH. Give one trained for age."
            )
        self.aligner = aligner

    def __call__(self, face: Picture) -> float:
        return float(MIDDLE + MIDDLE * self.values(face)[0])


class Age(WholePictureTask):
    name, title = "age", "Apparent age"
    options = ("aligned", "mtcnn")

    def open(self, source: Source, progress: Progress, model: AgeModel | None = None) -> Faces:
        train, val, notes = open_ages(source.folder, val_only=bool(model))
        known = model.reading if model else source.reading
        reading, described = ranges.survey_pictures(train, val, source.folder, progress, source.bands, known)
        if reading.count > 3:
            raise EcaffeError(f"{source.folder}: its pictures have {reading.count} bands. Choose three with --bands.")
        aligner = model.aligner if model else Aligner(source.aligned, source.mtcnn)
        paths = list(dict.fromkeys(item.picture for item in train + val))
        faces = [Face()] * len(paths)
        if not source.aligned:
            faces = ranks.shared_out(
                paths,
                lambda path: aligner(pictures.shown(pictures.read(path, reading=reading))),
                partial(progress, "finding faces"),
            )
        notes += [] if model else aligner.notes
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

    def record(self, data: Faces) -> dict[str, Any]:
        return {"alignment": data.aligner.method}

    def outputs(self, data: Faces) -> int:
        return 1

    def deployed(self, scoring_net: NetFile, crop: int) -> NetFile:
        net = heads.at_size(heads.scores_only(scoring_net), (crop, crop))
        return heads.ending_in(heads.averaged(net), "age", "TanH")

    def sampling(self, data: Faces, common: Sampling, net: NetFile) -> Sampling:
        return replace(common, aligned=data.aligner.method == "given", mtcnn=data.aligner.source)

    def learning(self, scoring_net: NetFile, sampling: Sampling) -> NetFile:
        feed = trainable.data_layer(self.name, sampling.record())
        return trainable.with_loss(self.deployed(scoring_net, sampling.crop), feed, "age", "L1Loss")

    def sample(
        self, picture: Picture, truth: float, settings: Sampling, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        face = pictures.resized(picture, (settings.crop or self.schedule["crop"],) * 2)
        return settings.preprocess(face), np.full((1, 1, 1), (truth - MIDDLE) / MIDDLE, np.float32)

    def model(self, net: NetFile, weights: Weights, **options: Any) -> AgeModel:
        """With no options it takes faces that are cut out already."""
        precision = options.pop("precision", "float32")
        aligner = Aligner(**options) if options else Aligner(aligned=True)
        model, trained = AgeModel(net, weights, aligner, precision), net.records.get(self.name, {}).get("alignment")
        model.notes += aligner.notes
        if options and trained not in (None, aligner.method):
            model.notes.append(
                f"The faces' alignment is '{aligner.method}', and was '{trained}' in training. See --aligned."
            )
        return model

    def score(self, model: AgeModel, data: Faces, progress: Callable[[int, int], None]) -> tuple[Scores, Ratios]:
        errors, seconds = scoring.each_picture(model, data, lambda truth, age: abs(age - truth), progress)
        ratios, metrics = scoring.means(errors), {"mae": float(np.mean(errors))}
        if all(item.deviation is not None for item in data.val):  # ChaLearn's own metric
            deviations = np.maximum(np.array([item.deviation for item in data.val], float), 1e-9)
            metrics["epsilon"] = float(np.mean(1 - np.exp(-0.5 * (errors / deviations) ** 2)))
        return Scores(metrics, len(errors), seconds), ratios

    def example(self, picture: Picture, truth: float, answers: Row, data: Faces) -> tuple[str, dict[str, Picture]]:
        return "; ".join(f"{name}: {age:.1f}" for name, age in ({"truth": truth} | answers).items()), {"": picture}

    def describe(self, model: AgeModel, picture: Picture, target: Path | None) -> Row:
        face = model.aligner(picture := pictures.shown(picture))
        return {"age": round(model(face.cut(picture)), 1)} | ({} if face.count is None else {"faces": face.count})
