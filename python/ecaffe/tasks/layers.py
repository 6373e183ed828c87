"""The name by which prototxts know the Caffe engine's Python layers."""

from ecaffe.caffe.training.python_layers import ClassifyData, SegmentData, WeightedLoss
from ecaffe.paper.age.layer import AgeData

__all__ = ["AgeData", "ClassifyData", "SegmentData", "WeightedLoss"]
