"""Semantic segmentation: FCN's heads, a softmax loss on every pixel, and FCN's metrics."""

from collections.abc import Callable
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np

from ecaffe.datasets import masks
from ecaffe.datasets.masks import Labels
from ecaffe.datasets.segmentation import VOID, Segmentations, open_segmentations
from ecaffe.errors import EcaffeError
from ecaffe.files import Progress
from ecaffe.graph import framing, graph
from ecaffe.graph.node import upsamples
from ecaffe.graph.prototxt import NetFile
from ecaffe.models import backbones, fcn, trainable
from ecaffe.runtime import pictures, ranks
from ecaffe.runtime.caffemodel import Array, Weights
from ecaffe.runtime.pictures import Picture
from ecaffe.tasks import scores as scoring
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.tasks.segment import recipes
from ecaffe.tasks.segment.segmenter import Segmenter, coloured, overlay
from ecaffe.tasks.task import HEAD_RATE, Model, Row, Source, Task
from ecaffe.training.learner import DenseTraining
from ecaffe.training.recipe import Recipe
from ecaffe.training.sampling import Sampling

DEFAULT_RECIPE = "distil"


class Segment(Task):
    name, title = "segment", "Segmentation"
    options = (
        "head",
        "classes",
        "void",
        "tile",
        "crf",
        "recipe",
        "layout",
        "picture_folder",
        "mask_folder",
        "mask_ending",
    )
    recipes = recipes.RECIPES
    writes = (".png", ".overlay.jpg")
    schedule = {"steps": 1000, "batch": 4, "crop": 256}

    def open(self, source: Source, progress: Progress, model: Segmenter | None = None) -> Segmentations:
        return open_segmentations(
            source.folder,
            classes=(model.classes or model.output.channels) if model else source.classes,
            void=source.void,
            progress=progress,
            val_only=bool(model),
            bands=source.bands,
            reading=model.reading if model else source.reading,
            choices=source.choices,
            model_void=model.void if model else None,
        )

    def record(self, data: Segmentations) -> dict[str, Any]:
        """Its void label is one of the model's own, or none of them."""
        is_a_class = data.void is not None and data.void < len(data.classes)
        return {"classes": data.classes, "void": data.void_class if is_a_class else data.void}

    def scoring_net(self, backbone: NetFile, outputs: int, recipe: Recipe) -> tuple[NetFile, list[str]]:
        if any(upsamples(layer.proto.type) for layer in backbone.layers):
            if recipe.head != Recipe.head:
                raise EcaffeError(f"{backbone.source}: this backbone has a head already. Leave out --head.")
            return backbone, []
        trunk = backbones.trunk(backbone)
        net = fcn.with_head(trunk, outputs, recipe.head, HEAD_RATE)
        return net, [layer.name for layer in net.layers[len(trunk.layers) :] if layer.proto.type == "Convolution"]

    def sampling(self, data: Segmentations, common: Sampling, net: NetFile) -> Sampling:
        frames = framing.framings(net)
        # A net that takes every size needs none, unless the crops are too small for it.
        needed = any(
            frame.period > 1 or frame.input_for(common.crop or frame.least) != (common.crop or frame.least)
            for frame in frames
        )
        return replace(
            common,
            classes=len(data.classes),
            void=data.void,
            layout=data.choices.record(),
            framing=list(map(astuple, frames)) if needed else (),
        )

    def default_recipe(self, original: NetFile) -> str:
        return DEFAULT_RECIPE if recipes.head_of(original) else "paper"

    def dense_learning(self, original: NetFile, dense: NetFile, sampling: Sampling, recipe: str) -> DenseTraining:
        return recipes.training(original, dense, self.learning(dense, sampling), sampling, recipe)

    def learning(self, scoring_net: NetFile, sampling: Sampling) -> NetFile:
        ignored = 255 if (sampling.classes or 0) <= 255 else -1
        feed = trainable.data_layer(self.name, replace(sampling, ignore_label=ignored, scales=(0.6, 1.2)).record())
        scores = graph.resolve(scoring_net).outputs[-1].name
        return trainable.with_loss(scoring_net, feed, scores, "SoftmaxWithLoss", loss_param={"ignore_label": ignored})

    def sample(
        self, picture: Picture, truth: Labels, settings: Sampling, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        frames = settings.framings
        margins = [(frame.before, frame.after) for frame in frames]
        if np.any(margins):
            picture, truth = pictures.mirrored(picture, margins), np.pad(truth, margins, constant_values=VOID)
        scale = rng.uniform(settings.scales[0], settings.scales[1])
        scaled = np.maximum(np.round(np.array(truth.shape) * scale), 1).astype(int)
        size = np.array(settings.input_size or [frame.fitting(n) for frame, n in zip(frames, scaled)])
        kept = np.minimum(size, scaled)
        corner = rng.integers(0, scaled - kept + 1)
        # Only the part that is kept is resized.
        (top, left), (bottom, right) = (edge * truth.shape / scaled for edge in (corner, corner + kept))
        part = pictures.resized(picture, (kept[0], kept[1]), (left, top, right, bottom))
        rows, cols = ((corner[i] + np.arange(kept[i]) + 0.5) * truth.shape[i] // scaled[i] for i in (0, 1))
        x, y = np.zeros((settings.channels, *size), np.float32), np.full((1, *size), VOID, np.float32)
        x[:, : kept[0], : kept[1]] = settings.preprocess(part)
        y[:, : kept[0], : kept[1]] = truth[np.ix_(rows.astype(int), cols.astype(int))]
        y[y == VOID] = settings.ignore_label
        return x, y

    def model(self, net: NetFile, weights: Weights, **options: Any) -> Segmenter:
        return Segmenter(net, weights, **options)

    def score(self, model: Model, data: Segmentations, progress: Callable[[int, int], None]) -> tuple[Scores, Ratios]:
        """From one confusion matrix. A class in neither the truth nor the prediction has no IoU, and is left out."""
        count = len(data.classes)
        own = np.zeros((count, count), np.int64)

        def overlaps(truth: Labels, predicted: Labels) -> Ratios:
            counted = truth != VOID
            cells = truth[counted].astype(np.int64) * count + predicted[counted]
            matrix = np.bincount(cells, minlength=count**2).reshape(count, count)
            own[...] += matrix
            both = np.stack([100.0 * matrix.diagonal(), matrix.sum(0) + matrix.sum(1) - matrix.diagonal()])
            return np.where(
                np.arange(count) == data.void_class, 0, both
            )  # a void label among the classes is none of them

        found, seconds = scoring.each_picture(model, data, overlaps, progress)
        total, ratios = np.sum(ranks.gather(own), 0), np.stack(found)
        if not total.any():
            raise EcaffeError("Every val pixel is void, so there is nothing to score. Check the masks and --void.")
        by_class = scoring.percentages(ratios[:, 0].sum(0) / 100, ratios[:, 1].sum(0))
        iou, right, true = np.array(by_class, float), total.diagonal(), total.sum(1)
        metrics = {
            "mean_iou": float(np.nanmean(iou)),
            "pixel_accuracy": float(100 * right.sum() / total.sum()),
            "mean_accuracy": float(100 * np.mean(right[true > 0] / true[true > 0])),
            "frequency_weighted_iou": float(np.nansum(true * iou) / total.sum()),
        }
        return Scores(metrics, len(found), seconds, data.classes, by_class, total.tolist()), ratios

    def example(
        self, picture: Picture, truth: Labels, answers: Row, data: Segmentations
    ) -> tuple[str, dict[str, Picture]]:
        return "", {"picture": picture} | {name: coloured(x) for name, x in ({"truth": truth} | answers).items()}

    def describe(self, model: Segmenter, picture: Picture, target: Path | None) -> Row:
        labels = model(picture)
        if not target:
            return {"labels": labels}
        written = {name: f"{target}{ending}" for name, ending in zip(("mask", "overlay"), self.writes)}
        pictures.write(written["mask"], masks.to_image(labels))
        pictures.write(written["overlay"], overlay(picture, labels))
        return written
