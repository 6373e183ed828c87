"""Trained weights and a photograph. Imported only by the rows that use them, as it adds to a peak of memory."""

import cv2
import skimage.data

from ecaffe.arrays import Array
from ecaffe.caffe.convert import pretrained
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.runtime.weights import fit
from ecaffe.images.preprocessing import IMAGENET_RGB


def weights(model: str, nodes: list[Node]) -> dict[str, list[Array]]:
    _, trained, _ = pretrained.convert(model)
    return fit(nodes, trained).layers


def image(height: int, width: int) -> Array:
    return IMAGENET_RGB(cv2.resize(skimage.data.astronaut(), (width, height)))
