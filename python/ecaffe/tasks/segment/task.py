"""Semantic segmentation: a label for every pixel, and FCN's metrics."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ecaffe import files, images, ranks
from ecaffe.arrays import Array, ImageArray
from ecaffe.datasets import masks
from ecaffe.datasets.data_set import Item
from ecaffe.datasets.labelled_pixels import VOID, Segmentations
from ecaffe.datasets.layouts.layout import Choices
from ecaffe.datasets.masks import Labels
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.errors import EcaffeError
from ecaffe.files import Progress
from ecaffe.geometry import Size, shrunk_size
from ecaffe.images import decoding
from ecaffe.records import Record
from ecaffe.tasks import scores as scoring
from ecaffe.tasks.model import Model
from ecaffe.tasks.sampling import Sampling
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.tasks.segment import results
from ecaffe.tasks.segment.segmenter import Segmenter
from ecaffe.tasks.task import Prediction, Restored, Row, Source, Task, Use


def _resized_labels(labels: Labels, size: Size) -> Labels:
    """Each pixel takes the label under its centre."""
    rows, cols = ((2 * np.arange(new) + 1) * old // (2 * new) for old, new in zip(labels.shape, size))
    return labels[np.ix_(rows, cols)]


class Segment(Task[Segmentations, Labels, Segmenter]):
    name = "segment"
    title = "Segmentation"
    metric = "mean_iou"
    options = (
        "head", "classes", "void", "tile", "crf", "probabilities", "recipe", "class_weights", "loss", "longest",
        "layout", "picture_folder", "mask_folder", "mask_ending", "by_number",
    )  # fmt: skip
    writes = (".png", ".overlay.jpg", ".mask.tif", ".probabilities.npy")
    schedule = {"steps": 1000, "batch": 4, "crop": 256}
    most_held_out = 50

    def open(self, source: Source, progress: Progress, predictor: Segmenter | None = None) -> Segmentations:
        model = predictor.model if predictor else None
        return open_segmentations(
            source.folder,
            classes=(model.class_names(self.name) or model.outputs) if model else source.classes,
            void=source.void,
            progress=progress,
            val_only=bool(model),
            bands=source.bands,
            pixel_scale=model.pixel_scale if model else source.pixel_scale,
            choices=source.choices,
            model_void=predictor.void if predictor else None,
        )

    def classes_in(self, data: Segmentations, item: Item) -> Collection[int]:
        return data.values_in.get(item[0], ())

    def stored_labels(self, data: Segmentations) -> Record:
        return {
            "classes": data.classes,
            "void": data.void,
            "void_class": data.void_class,
            "white": data.white,
            "colours": [[*colour, label] for colour, label in data.colours.items()],
            "renumbered": [list(pair) for pair in data.renumbered.items()],
            "layout": data.choices.record(),
        }

    def restore(self, stored: Restored, source: Source, predictor: Segmenter | None) -> Segmentations:
        labels = stored.labels
        return Segmentations(
            train=stored.train,
            val=stored.val,
            classes=labels["classes"],
            void=labels["void"],
            void_class=labels["void_class"],
            white=labels["white"],
            colours={tuple(colour): label for *colour, label in labels["colours"]},
            renumbered=dict(labels["renumbered"]),
            choices=Choices(**labels["layout"]),
            pixel_scale=stored.pixel_scale,
            summary=stored.summary,
            notes=stored.notes,
            lists=stored.lists,
        )

    def record(self, data: Segmentations) -> Record:
        """Its void label is one of the model's own, or none of them."""
        is_a_class = data.void is not None and data.void < len(data.classes)
        return {"classes": data.classes, "void": data.void_class if is_a_class else data.void}

    def sampling(self, data: Segmentations, common: Sampling) -> Sampling:
        return replace(common, classes=len(data.classes), void=data.void, layout=data.choices.record())

    def with_augmentation(self, sampling: Sampling) -> Sampling:
        return replace(sampling, ignore_label=255 if (sampling.classes or 0) <= 255 else -1, scales=(0.6, 1.2))

    def sample(
        self, image: ImageArray, truth: Labels, settings: Sampling, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        frames = settings.framings
        shrunk = shrunk_size((truth.shape[0], truth.shape[1]), settings.longest)
        if shrunk != truth.shape:
            image = images.resized(image, shrunk)
            truth = _resized_labels(truth, shrunk)
        margins = [(frame.before, frame.after) for frame in frames]
        if np.any(margins):
            image = images.mirrored(image, margins)
            truth = np.pad(truth, margins, constant_values=VOID)
        scale = rng.uniform(settings.scales[0], settings.scales[1])
        scaled = np.maximum(np.round(np.array(truth.shape) * scale), 1).astype(int)
        size = np.array(settings.input_size or [frame.fitting(n) for frame, n in zip(frames, scaled)])
        kept = np.minimum(size, scaled)
        corner = (scaled - kept) // 2 if settings.split == "val" else rng.integers(0, scaled - kept + 1)
        # Only the part that is kept is resized.
        (top, left), (bottom, right) = (edge * truth.shape / scaled for edge in (corner, corner + kept))
        part = images.resized(image, (kept[0], kept[1]), (left, top, right, bottom))
        rows, cols = ((corner[i] + np.arange(kept[i]) + 0.5) * truth.shape[i] // scaled[i] for i in (0, 1))
        x, y = np.zeros((settings.channels, *size), np.float32), np.full((1, *size), VOID, np.float32)
        x[:, : kept[0], : kept[1]] = settings.preprocess(part)
        y[:, : kept[0], : kept[1]] = truth[np.ix_(rows.astype(int), cols.astype(int))]
        y[y == VOID] = settings.ignore_label
        return x, y

    def predictor(self, model: Model, use: Use | None = None) -> Segmenter:
        use = use or Use()
        return Segmenter(model, use.tile, use.crf, use.probabilities)

    def score(
        self, predictor: Callable[[ImageArray], Labels], data: Segmentations, progress: Callable[[int, int], None]
    ) -> tuple[Scores, Ratios]:
        """A class in neither the truth nor the prediction has no IoU, and is left out."""
        count = len(data.classes)
        nothing = np.zeros(0, np.int64)
        own_matrix = scoring.confusion(nothing, nothing, count)
        own_true = np.zeros(count, np.int64)

        def overlaps(truth: Labels, predicted: Labels) -> Ratios:
            counted = truth != VOID
            truth = truth[counted]
            predicted = predicted[counted]
            true, guessed, right = (
                np.bincount(x, minlength=count) for x in (truth, predicted, truth[truth == predicted])
            )
            own_matrix[...] += scoring.confusion(truth, predicted, count)
            own_true[...] += true
            both = np.stack([100.0 * right, true + guessed - right])
            return np.where(np.arange(count) == data.void_class, 0, both)  # a void label is none of the classes

        found, seconds = scoring.each_image(predictor, data, overlaps, progress)
        ratios = np.stack(found)
        true = np.sum(ranks.gather(own_true), 0)
        if not true.any():
            raise EcaffeError("Every val pixel is void, so there is nothing to score. Check the masks and --void.")
        right = ratios[:, 0].sum(0) / 100
        by_class = scoring.percentages(right, ratios[:, 1].sum(0))
        iou = np.array(by_class, float)
        metrics = {
            "mean_iou": float(np.nanmean(iou)),
            "pixel_accuracy": float(100 * right.sum() / true.sum()),
            "mean_accuracy": float(100 * np.mean(right[true > 0] / true[true > 0])),
            "frequency_weighted_iou": float(np.nansum(true * iou) / true.sum()),
        }
        matrix = np.sum(ranks.gather(own_matrix), 0)
        return Scores(metrics, len(found), seconds, data.classes, by_class, matrix.tolist()), ratios

    def example(
        self, image: ImageArray, truth: Labels, answers: Mapping[str, Labels], data: Segmentations
    ) -> tuple[str, dict[str, ImageArray]]:
        return "", {"image": image} | {name: results.coloured(x) for name, x in {"truth": truth, **answers}.items()}

    def predict(self, predictor: Segmenter, image: ImageArray, source: Any) -> Prediction:
        shape = (predictor.model.outputs, *image.shape[:2])
        probabilities = np.empty(shape, np.float32) if predictor.gives_probabilities else None
        labels, uncertainty = predictor.labelled(image, probabilities, decoding.missing_pixels(source))
        return Prediction(labels, probabilities, uncertainty=uncertainty)

    def _predict_into(self, path: str, predictor: Segmenter, image: ImageArray, source: Any) -> Prediction:
        """The probabilities go straight into a file."""
        shape = (predictor.model.outputs, *image.shape[:2])
        with files.replacing(path) as partial:
            files.require_room(partial, 4 * int(np.prod(shape)))  # a mapped file that cannot grow kills the process
            mapped = np.lib.format.open_memmap(partial, "w+", np.float32, shape)
            labels, uncertainty = predictor.labelled(image, mapped, decoding.missing_pixels(source))
        return Prediction(labels, uncertainty=uncertainty)

    def describe(self, predictor: Segmenter, image: ImageArray, source: Any, target: Path | None) -> Row:
        paths = {
            name: f"{target}{ending}" for name, ending in zip(("mask", "overlay", "tiff", "probabilities"), self.writes)
        }
        if target and predictor.gives_probabilities:
            found = self._predict_into(paths["probabilities"], predictor, image, source)
        else:
            found = self.predict(predictor, image, source)
            del paths["probabilities"]
        model = predictor.model
        names = model.class_names(self.name) or [f"class {label}" for label in range(model.outputs)]
        areas = results.areas_of(found.labels, len(names))
        measured = results.measured(found.labels, names, areas, predictor.void)
        if not target:
            return {name: value for name, value in vars(found).items() if value is not None} | measured

        present = {label: name for label, name in enumerate(names) if areas[label]}
        images.write(paths["mask"], masks.to_image(found.labels))
        images.write(paths["overlay"], results.overlay(image, found.labels, present))
        results.write_tiff(paths["tiff"], found.labels, source)
        return {**paths, "uncertainty": found.uncertainty, **measured}
