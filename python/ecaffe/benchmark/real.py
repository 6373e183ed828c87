"""Trained weights and a photograph. Imported only by the rows that use them, as it adds to a peak of memory."""

import cv2
import skimage.data

from ecaffe.arrays import Array
from ecaffe.graph.node import Node
from ecaffe.interop import pretrained
from ecaffe.pictures.preprocessing import IMAGENET_RGB
from ecaffe.runtime.weights import fit


def weights(model: str, nodes: list[Node]) -> dict[str, list[Array]]:
    _, trained, _ = pretrained.convert(model)
    return fit(nodes, trained).layers


def picture(height: int, width: int) -> Array:
    return IMAGENET_RGB(cv2.resize(skimage.data.astronaut(), (width, height)))
