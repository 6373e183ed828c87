"""The name by which prototxts know the Caffe engine's Python layers."""

from ecaffe.caffe.training.python_layers import AgeData, ClassifyData, SegmentData, WeightedLoss

__all__ = ["AgeData", "ClassifyData", "SegmentData", "WeightedLoss"]
