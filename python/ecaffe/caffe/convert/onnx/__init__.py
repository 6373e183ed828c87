"""ONNX in and out. `forms/` has each layer type's ONNX form, both ways."""

from ecaffe.caffe.convert.onnx import forms  # noqa: F401  (they register themselves)
