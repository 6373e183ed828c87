"""Labels every pixel of an image with a trained model."""

from typing import Any

import numpy as np
import scipy.special

from ecaffe.arrays import Array, ImageArray
from ecaffe.datasets.masks import Labels
from ecaffe.errors import EcaffeError, needing_extra
from ecaffe.images import shown
from ecaffe.tasks.model import VOID_LOGIT, Model, TaskPredictor, Tiles, void_label
from ecaffe.tasks.segment.overlapping import APPROXIMATE_TILES, blended_tiles
from ecaffe.tasks.segment.scale import ScaledModel

_SAMPLED_EVERY = 4  # rows and columns, for the uncertainty


def best_classes(logits: Array) -> Labels:
    """As argmax(0), which is slow along the first axis."""
    best = logits[0].copy()
    labels = np.zeros(logits.shape[1:], np.min_scalar_type(len(logits)))
    for label, plane in enumerate(logits[1:], 1):
        np.putmask(labels, plane > best, label)
        np.maximum(best, plane, out=best)
    return labels


class Segmenter(TaskPredictor[Labels]):
    def __init__(self, model: Model, tile: int | None = None, crf: bool = False, probabilities: bool = False) -> None:
        super().__init__(model)
        if tile is not None and (crf or tile < 1):
            raise EcaffeError(
                "--tile must be 1 or more, and cannot go with --crf, which links all pixels. Leave it out."
            )
        self.tile = tile
        self.crf = crf
        self.gives_probabilities = probabilities
        self.void = void_label(model.records)

    def _rule_out_void(self, logits: Array) -> None:
        if self.void is not None and 0 <= self.void < len(logits):
            logits[self.void] = VOID_LOGIT

    def _parts(self, image: ImageArray) -> Tiles:
        if isinstance(self.model, ScaledModel) and not self.crf:
            return self.model.tiles(image, self.tile)
        if self.tile and self.tile < max(image.shape[:2]):
            if exact := self.model.exact_tiles(image, self.tile):
                return exact
            self.model.note(APPROXIMATE_TILES)
            return blended_tiles(self.model.scores, image, self.tile)
        logits = self.model.scores(image)
        return iter([((slice(None), slice(None)), self._with_crf(image, logits) if self.crf else logits)])

    def _probabilities(self, logits: Array) -> Array:
        if self.model.is_multi_label:
            own = scipy.special.expit(logits[:-1])
            return np.concatenate([own, 1 - own.max(0, keepdims=True)])
        return np.asarray(scipy.special.softmax(logits, 0))

    def labelled(
        self, image: ImageArray, probabilities: Array | None = None, missing: Any = None
    ) -> tuple[Labels, float]:
        """Return the labels, and by how many percent their probabilities fall short of 1, on average.

        `probabilities`, classes x height x width, is filled in if it is given.

        The `missing` pixels, where the image has no data, get the label 255, or 65535 past that many classes.
        """
        labels = np.empty(image.shape[:2], np.min_scalar_type(self.model.outputs))
        doubts = []
        for place, logits in self._parts(image):
            if np.isnan(logits.max()):
                raise EcaffeError(f"{self.model.source}: its scores are NaN. Check its weights and the image's range.")
            self._rule_out_void(logits)
            labels[place] = best_classes(logits)
            doubts.append(1 - self._probabilities(logits[:, ::_SAMPLED_EVERY, ::_SAMPLED_EVERY]).max(0).ravel())
            if probabilities is not None:
                probabilities[(slice(None), *place)] = self._probabilities(logits)
        if missing is not None:
            labels[missing] = np.iinfo(labels.dtype).max
        return labels, round(100 * float(np.concatenate(doubts).mean()), 2)

    def __call__(self, image: ImageArray) -> Labels:
        return self.labelled(image)[0]

    def _with_crf(self, image: ImageArray, logits: Array) -> Array:
        """Krähenbühl and Koltun's fully connected CRF, with kernels in the range that DeepLab uses on VOC."""
        with needing_extra("crf", "--crf"):
            from pydensecrf import densecrf
        self._rule_out_void(logits)
        classes, height, width = logits.shape
        crf = densecrf.DenseCRF2D(width, height, classes)
        crf.setUnaryEnergy(np.ascontiguousarray(logits.max(0) - logits).reshape(classes, -1))
        crf.addPairwiseGaussian(sxy=3, compat=3)
        crf.addPairwiseBilateral(sxy=50, srgb=5, rgbim=shown(image).copy(), compat=4)
        return np.log(np.array(crf.inference(10), np.float32).clip(1e-30)).reshape(logits.shape)
