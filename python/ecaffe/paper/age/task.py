"""Apparent age as in the paper: an aligned face, the target (age - 45) / 45, a tanh and an L1 loss."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ecaffe import images, ranks
from ecaffe.arrays import Array, ImageArray
from ecaffe.datasets import ranges
from ecaffe.datasets.summary import DataSummary
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath, Progress
from ecaffe.images.reading import PixelScale
from ecaffe.paper.age.ages import Aged, open_ages, tables_in
from ecaffe.paper.age.faces import Face, FaceFinder
from ecaffe.records import Record
from ecaffe.tasks import scores as scoring
from ecaffe.tasks.model import Model, TaskPredictor
from ecaffe.tasks.sampling import Sampling
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.tasks.task import Prediction, Restored, Row, Source, Task, Use

MIDDLE = 45  # years; tanh spans 0 to twice this


@dataclass
class Faces:
    train: list[Aged]
    val: list[Aged]
    aligner: FaceFinder
    found: dict[Path, Face]
    notes: list[str]
    pixel_scale: PixelScale
    summary: DataSummary
    lists: list[Path]

    def load(self, item: Aged) -> tuple[ImageArray, float]:
        return self.found[item.image].cut(images.shown(images.read(item.image, pixel_scale=self.pixel_scale))), item.age


class AgeEstimator(TaskPredictor[float]):
    def __init__(self, model: Model, aligner: FaceFinder) -> None:
        super().__init__(model)
        self.aligner = aligner

    def __call__(self, image: ImageArray) -> float:
        return float(MIDDLE + MIDDLE * self.model.scores(image)[0])


class Age(Task[Faces, float, AgeEstimator]):
    name = "age"
    title = "Apparent age"
    metric = "mae"
    options = ("aligned", "mtcnn")
    lower_is_better = True

    def __init__(self, finder: Callable[[bool, AnyPath | None], FaceFinder]) -> None:
        """`finder` takes the options `aligned` and `mtcnn`."""
        self._finder = finder

    def open(self, source: Source, progress: Progress, predictor: AgeEstimator | None = None) -> Faces:
        train, val, notes, val_is_chosen = open_ages(source.folder, bool(predictor), source.choices)
        known = predictor.model.pixel_scale if predictor else source.pixel_scale
        pixel_scale, described = ranges.survey_images(train, val, source.folder, progress, source.bands, known)
        if pixel_scale.count > 3:
            raise EcaffeError(f"{source.folder}: its images have {pixel_scale.count} bands. Choose three with --bands.")
        aligner = predictor.aligner if predictor else self._finder(source.aligned, source.mtcnn)
        paths = list(dict.fromkeys(item.image for item in train + val))
        faces = [Face()] * len(paths)
        if not source.aligned:
            faces = ranks.shared_out(
                paths,
                lambda path: aligner(images.shown(images.read(path, pixel_scale=pixel_scale))),
                partial(progress, "finding faces"),
            )
        notes += [] if predictor else aligner.notes
        for rule, which in (
            ("no face was found, and the whole image is used", [p for p, x in zip(paths, faces) if x.count == 0]),
            (
                "there are several faces, and the largest is used",
                [p for p, x in zip(paths, faces) if (x.count or 0) > 1],
            ),
        ):
            if which:
                notes.append(f"In {len(which)} of {len(paths)} images, such as {which[0].name}, {rule}.")
        if old := sum(item.age > 2 * MIDDLE for item in train + val):
            notes.append(
                f"{old} ages are over {2 * MIDDLE}, outside tanh's range: they count, but cannot be predicted."
            )
        ages = [item.age for item in train or val]
        summary = DataSummary(f"tables of ages, from {min(ages):g} to {max(ages):g}", len(train), len(val), described)
        summary.val_is_chosen = val_is_chosen
        tables = tables_in(source.folder, source.choices.split)
        return Faces(train, val, aligner, dict(zip(paths, faces)), notes, pixel_scale, summary, tables)

    def stored_labels(self, data: Faces) -> Record:
        """Where each face was found is stored too."""
        faces = {}
        for split, items in (("train", data.train), ("val", data.val)):
            found = (data.found[item.image] for item in items)
            faces[split] = [[x.count, x.corner.real, x.corner.imag, x.edge.real, x.edge.imag] for x in found]
        return {"alignment": data.aligner.method, "faces": faces}

    def restore(self, stored: Restored, source: Source, predictor: AgeEstimator | None) -> Faces | None:
        aligner = predictor.aligner if predictor else self._finder(source.aligned, source.mtcnn)
        if aligner.method != stored.labels["alignment"]:
            return None
        train, val = ([Aged(*item) for item in items] for items in (stored.train, stored.val))
        faces = stored.labels["faces"]
        found = {
            item.image: Face(count, complex(*numbers[:2]), complex(*numbers[2:]))
            for item, (count, *numbers) in [*zip(train, faces["train"]), *zip(val, faces[source.choices.split])]
        }
        return Faces(train, val, aligner, found, stored.notes, stored.pixel_scale, stored.summary, stored.lists)

    def record(self, data: Faces) -> Record:
        return {"alignment": data.aligner.method}

    def outputs(self, data: Faces) -> int:
        return 1

    def sampling(self, data: Faces, common: Sampling) -> Sampling:
        return replace(common, aligned=data.aligner.method == "given", mtcnn=data.aligner.source)

    def sample(
        self, image: ImageArray, truth: float, settings: Sampling, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        face = images.resized(image, (settings.crop or self.schedule["crop"],) * 2)
        return settings.preprocess(face), np.full((1, 1, 1), (truth - MIDDLE) / MIDDLE, np.float32)

    def predictor(self, model: Model, use: Use | None = None) -> AgeEstimator:
        aligner = self._finder(use.aligned, use.mtcnn) if use else self._finder(True, None)
        model.notes += aligner.notes
        trained = model.records.get(self.name, {}).get("alignment")
        if use and trained not in (None, aligner.method):
            model.note(f"The faces' alignment is '{aligner.method}', and was '{trained}' in training. See --aligned.")
        return AgeEstimator(model, aligner)

    def score(
        self, predictor: AgeEstimator, data: Faces, progress: Callable[[int, int], None]
    ) -> tuple[Scores, Ratios]:
        errors, seconds = scoring.each_image(predictor, data, lambda truth, age: abs(age - truth), progress)
        ratios = scoring.means(errors)
        metrics = {"mae": float(np.mean(errors))}
        if all(item.deviation is not None for item in data.val):  # ChaLearn's own metric
            deviations = np.maximum(np.array([item.deviation for item in data.val], float), 1e-9)
            metrics["epsilon"] = float(np.mean(1 - np.exp(-0.5 * (errors / deviations) ** 2)))
        return Scores(metrics, len(errors), seconds), ratios

    def example(
        self, image: ImageArray, truth: float, answers: Mapping[str, float], data: Faces
    ) -> tuple[str, dict[str, ImageArray]]:
        return "; ".join(f"{name}: {age:.1f}" for name, age in {"truth": truth, **answers}.items()), {"": image}

    def predict(self, predictor: AgeEstimator, image: ImageArray, source: object) -> Prediction:
        image = images.shown(image)
        return Prediction(age=predictor(predictor.aligner(image).cut(image)))

    def describe(self, predictor: AgeEstimator, image: ImageArray, source: object, target: Path | None) -> Row:
        image = images.shown(image)
        face = predictor.aligner(image)
        row: Row = {"age": round(predictor(face.cut(image)), 1)}
        return row if face.count is None else row | {"faces": face.count}
