"""MTCNN (Zhang, Zhang, Li and Qiao, 2016) on our Caffe: three nets that propose, refine and mark faces."""

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ecaffe import images
from ecaffe.arrays import ImageArray
from ecaffe.caffe.graph import graph
from ecaffe.caffe.runtime import caffemodel, network
from ecaffe.images.preprocessing import Preprocessing
from ecaffe.paper.age import mtcnn

Points = NDArray[np.float64]  # x before y; a box is left, top, right, bottom

_PREPROCESS = Preprocessing("RGB", (127.5,) * 3, (128.0,) * 3)
_THRESHOLDS = (0.6, 0.7, 0.7)
_PYRAMID = 0.709
_SMALLEST = 20  # pixels; or this part of the shorter side, if that is more
_MOST_CANDIDATES = 500


def _best(boxes: Points, scores: Points, overlap: float) -> NDArray[np.intp]:
    """The indices of the boxes that no better one overlaps so much."""
    sized = np.hstack([boxes[:, :2], boxes[:, 2:] - boxes[:, :2]])
    return np.asarray(cv2.dnn.NMSBoxes(sized.tolist(), scores.tolist(), 0, overlap), np.intp).ravel()


def _shifted(boxes: Points, shifts: Points) -> Points:
    return boxes + shifts * np.tile(boxes[:, 2:] - boxes[:, :2], 2)


def _squared(boxes: Points) -> Points:
    middles = (boxes[:, :2] + boxes[:, 2:]) / 2
    half = (boxes[:, 2:] - boxes[:, :2]).max(1, keepdims=True) / 2
    return np.round(np.hstack([middles - half.clip(1), middles + half.clip(1)]))


def _outermost(boxes: Points, scores: Points) -> list[int]:
    """Without the boxes that lie mostly inside a better one, or mostly around it."""
    kept: list[int] = []
    areas = (boxes[:, 2:] - boxes[:, :2]).prod(1)
    for index in np.argsort(-scores):
        common = np.minimum(boxes[kept, 2:], boxes[index, 2:]) - np.maximum(boxes[kept, :2], boxes[index, :2])
        if (common.clip(0).prod(1) <= 0.7 * np.minimum(areas[kept], areas[index])).all():
            kept.append(int(index))
    return kept


class FaceDetector:
    def __init__(self, weights: Sequence[Path]) -> None:
        self.nets = [
            network.Network.fitted(network.predicting(graph.resolve(mtcnn.stage(index)).nodes), caffemodel.read(path))
            for index, path in enumerate(weights)
        ]

    def _run(self, stage: int, batch: Sequence[ImageArray]) -> network.Network:
        """The nets were trained from MATLAB, with rows and columns swapped."""
        return self.nets[stage].run({"data": np.concatenate([_PREPROCESS(x) for x in batch]).swapaxes(2, 3)})

    def _propose(self, image: ImageArray) -> Points:
        size = np.array(image.shape[:2])
        side = mtcnn.SIDES[0]
        scale = side / max(_SMALLEST, size.min() / _SMALLEST)
        found = [np.empty((0, 9))]
        while size.min() * scale >= side:
            height, width = np.ceil(size * scale).astype(int)
            net = self._run(0, [images.resized(image, (height, width))])
            x, y = np.nonzero(net["face"][0, 1] > _THRESHOLDS[0])
            boxes = (np.stack([x, y, x, y], 1) * 2 + (0, 0, side, side)) / scale
            scores = net["face"][0, 1, x, y]
            shifts = net["box"][0][:, x, y].T
            found.append(np.column_stack([boxes, shifts, scores])[_best(boxes, scores, 0.5)])
            scale *= _PYRAMID
        rows = np.concatenate(found)
        rows = rows[_best(rows[:, :4], rows[:, 8], 0.7)[:_MOST_CANDIDATES]]
        return _shifted(rows[:, :4], rows[:, 4:8])

    def mark(self, face: ImageArray) -> Points:
        """The landmarks of a face that fills the image, in parts of its side."""
        net = self._run(2, [images.resized(face, (mtcnn.SIDES[2],) * 2)])
        return net["landmarks"].reshape(2, 5).T.astype(float)

    def __call__(self, image: ImageArray) -> tuple[Points, Points]:
        """Each face's box and five landmarks: the eyes, the nose, and the corners of the mouth."""
        whole = Image.fromarray(image)
        boxes = self._propose(image)
        for stage in (1, 2):
            if not len(boxes):
                return boxes, np.empty((0, 5, 2))
            squares = _squared(boxes)
            side = mtcnn.SIDES[stage]
            net = self._run(stage, [images.resized(np.asarray(whole.crop(tuple(x))), (side, side)) for x in squares])
            faces = np.flatnonzero(net["face"][:, 1] > _THRESHOLDS[stage])
            squares = squares[faces]
            scores = net["face"][faces, 1].astype(float)
            boxes = _shifted(squares, net["box"][faces].astype(float))
            kept = _best(squares, scores, 0.7) if stage == 1 else np.array(_outermost(boxes, scores), np.intp)
            boxes = boxes[kept]
            squares = squares[kept, None]
            faces = faces[kept]
        shares = net["landmarks"][faces].reshape(-1, 2, 5).swapaxes(1, 2)
        return boxes, squares[..., :2] + shares * (squares[..., 2:] - squares[..., :2])
