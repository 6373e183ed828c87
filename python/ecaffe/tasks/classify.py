"""Classification as in the paper: train on 224 crops of 256, and test at 256 on the mean of the probabilities."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import numpy as np

from ecaffe import images
from ecaffe.arrays import Array, ImageArray
from ecaffe.datasets.categories import Categories, open_categories
from ecaffe.datasets.data_set import Item
from ecaffe.errors import EcaffeError
from ecaffe.files import Progress
from ecaffe.records import Record
from ecaffe.tasks import scores as scoring
from ecaffe.tasks.model import Model, TaskPredictor
from ecaffe.tasks.sampling import Sampling
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.tasks.task import Prediction, Restored, Row, Source, Task, Use


def full_side(crop: int) -> int:
    return crop * 8 // 7


class Classifier(TaskPredictor[int]):
    def __call__(self, image: ImageArray) -> int:
        return int(self.model.scores(image).argmax())


class Classify(Task[Categories, int, Classifier]):
    name = "classify"
    title = "Classification"
    metric = "accuracy"
    options = ("class_weights", "by_number")

    def open(self, source: Source, progress: Progress, predictor: Classifier | None = None) -> Categories:
        model = predictor.model if predictor else None
        by_number = bool(source.choices.class_names)  # the set's classes are then the model's, in their order
        classes = model.class_names(self.name) if model and not by_number else None
        pixel_scale = model.pixel_scale if model else source.pixel_scale
        data = open_categories(source.folder, classes, progress, bool(model), source.bands, pixel_scale, source.choices)
        if model and model.outputs != len(data.classes):
            raise EcaffeError(
                f"{model.source}: the net gives {model.outputs} scores, and {source.folder} has "
                f"{len(data.classes)} classes. Give the set that it was trained for."
            )
        return data

    def classes_in(self, data: Categories, item: Item) -> Collection[int]:
        return [item[1]]

    def stored_labels(self, data: Categories) -> Record:
        return {"classes": data.classes}

    def restore(self, stored: Restored, source: Source, predictor: Classifier | None) -> Categories:
        return Categories(
            train=stored.train,
            val=stored.val,
            classes=stored.labels["classes"],
            notes=stored.notes,
            pixel_scale=stored.pixel_scale,
            summary=stored.summary,
            lists=stored.lists,
        )

    def record(self, data: Categories) -> Record:
        return {"classes": data.classes}

    def sample(
        self, image: ImageArray, truth: int, settings: Sampling, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        crop = settings.crop or self.schedule["crop"]
        slack = full_side(crop) - crop
        top, left = (slack // 2, slack // 2) if settings.split == "val" else rng.integers(0, slack + 1, 2)
        part = images.resized(image, (full_side(crop),) * 2)[top : top + crop, left : left + crop]
        return settings.preprocess(part), np.full((1, 1, 1), truth, np.float32)

    def predictor(self, model: Model, use: Use | None = None) -> Classifier:
        return Classifier(model)

    def score(
        self, predictor: Classifier, data: Categories, progress: Callable[[int, int], None]
    ) -> tuple[Scores, Ratios]:
        pairs, seconds = scoring.each_image(predictor, data, lambda *pair: pair, progress)
        truth, predicted = np.transpose(pairs)
        count = len(data.classes)
        ratios = scoring.means(100.0 * (truth == predicted))
        right = np.bincount(truth[truth == predicted], minlength=count)
        by_class = scoring.percentages(right, np.bincount(truth, minlength=count))
        metrics = {
            "accuracy": float(ratios[:, 0].mean()),
            "mean_accuracy": float(np.nanmean(np.array(by_class, float))),
        }
        return Scores(
            metrics, len(pairs), seconds, data.classes, by_class, scoring.confusion(truth, predicted, count).tolist()
        ), ratios

    def example(
        self, image: ImageArray, truth: int, answers: Mapping[str, int], data: Categories
    ) -> tuple[str, dict[str, ImageArray]]:
        said = (f"{name}: {data.classes[label]}" for name, label in ({"truth": truth, **answers}).items())
        return "; ".join(said), {"": image}

    def predict(self, predictor: Classifier, image: ImageArray, source: object) -> Prediction:
        probabilities = predictor.model.scores(image)
        return Prediction(int(probabilities.argmax()), probabilities)

    def describe(self, predictor: Classifier, image: ImageArray, source: object, target: Path | None) -> Row:
        probabilities = predictor.model.scores(image)
        classes = predictor.model.class_names(self.name)
        best = int(probabilities.argmax())
        return {
            "class": classes[best] if classes else str(best),
            "probability": round(float(probabilities[best]), 4),
        }
