"""Classification as in the paper: train on 224 crops of 256, and test at 256 on the mean of the probabilities."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ecaffe.datasets.categories import Categories, open_categories
from ecaffe.errors import EcaffeError
from ecaffe.files import Progress
from ecaffe.graph.prototxt import NetFile
from ecaffe.models import heads, trainable
from ecaffe.runtime import pictures
from ecaffe.runtime.caffemodel import Array, Weights
from ecaffe.runtime.pictures import Picture
from ecaffe.tasks import scores as scoring
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.tasks.task import Model, Row, Source
from ecaffe.tasks.whole_picture import Estimator, WholePictureTask
from ecaffe.training.sampling import Sampling


def _full_side(crop: int) -> int:
    return crop * 8 // 7


class Classifier(Estimator):
    def __init__(self, net: NetFile, weights: Weights, precision: str = "float32") -> None:
        if not any(layer.proto.type == "Softmax" for layer in net.layers):
            net = heads.ending_in(heads.scores_only(net), "probabilities", "Softmax")
        super().__init__(net, weights, precision)
        named = net.records.get("classify", {}).get("classes")
        known = isinstance(named, list) and len(named) == self.output.channels
        self.classes: list[str] | None = list(map(str, named)) if known and named else None

    def __call__(self, picture: Picture) -> int:
        return int(self.values(picture).argmax())


class Classify(WholePictureTask):
    name, title = "classify", "Classification"

    def open(self, source: Source, progress: Progress, model: Classifier | None = None) -> Categories:
        classes, reading = (model.classes, model.reading) if model else (None, source.reading)
        data = open_categories(source.folder, classes, progress, bool(model), source.bands, reading)
        if model and model.output.channels != len(data.classes):
            raise EcaffeError(
                f"{model.net.source}: the net gives {model.output.channels} scores, and {source.folder} has "
                f"{len(data.classes)} classes. Give the set that it was trained for."
            )
        return data

    def record(self, data: Categories) -> dict[str, Any]:
        return {"classes": data.classes}

    def deployed(self, scoring_net: NetFile, crop: int) -> NetFile:
        net = heads.scores_only(scoring_net)
        fixed = any(layer.proto.type == "InnerProduct" for layer in net.layers)  # it takes one size only
        side = crop if fixed else _full_side(crop)
        return heads.averaged(heads.ending_in(heads.at_size(net, (side, side)), "prob", "Softmax"))

    def sampling(self, data: Categories, common: Sampling, net: NetFile) -> Sampling:
        return common

    def learning(self, scoring_net: NetFile, sampling: Sampling) -> NetFile:
        net, feed = heads.averaged(scoring_net), trainable.data_layer(self.name, sampling.record())
        return trainable.with_loss(net, feed, net.layers[-1].proto.top[0], "SoftmaxWithLoss")

    def sample(self, picture: Picture, truth: int, settings: Sampling, rng: np.random.Generator) -> tuple[Array, Array]:
        crop = settings.crop or self.schedule["crop"]
        top, left = rng.integers(0, _full_side(crop) - crop + 1, 2)
        part = pictures.resized(picture, (_full_side(crop),) * 2)[top : top + crop, left : left + crop]
        return settings.preprocess(part), np.full((1, 1, 1), truth, np.float32)

    def model(self, net: NetFile, weights: Weights, **options: Any) -> Classifier:
        return Classifier(net, weights, **options)

    def score(self, model: Model, data: Categories, progress: Callable[[int, int], None]) -> tuple[Scores, Ratios]:
        pairs, seconds = scoring.each_picture(model, data, lambda *pair: pair, progress)
        truth, predicted = np.transpose(pairs)
        matrix = np.zeros((len(data.classes),) * 2, np.int64)
        np.add.at(matrix, (truth, predicted), 1)
        ratios = scoring.means(100.0 * (truth == predicted))
        by_class = scoring.percentages(matrix.diagonal(), matrix.sum(1))
        metrics = {
            "accuracy": float(ratios[:, 0].mean()),
            "mean_accuracy": float(np.nanmean(np.array(by_class, float))),
        }
        return Scores(metrics, len(pairs), seconds, data.classes, by_class, matrix.tolist()), ratios

    def example(self, picture: Picture, truth: int, answers: Row, data: Categories) -> tuple[str, dict[str, Picture]]:
        said = (f"{name}: {data.classes[label]}" for name, label in ({"truth": truth} | answers).items())
        return "; ".join(said), {"": picture}

    def describe(self, model: Classifier, picture: Picture, target: Path | None) -> Row:
        probabilities = model.values(picture)
        best = int(probabilities.argmax())
        return {
            "class": model.classes[best] if model.classes else str(best),
            "probability": round(float(probabilities[best]), 4),
        }
