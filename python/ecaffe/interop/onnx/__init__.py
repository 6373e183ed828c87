"""ONNX in and out. `forms/` has each layer type's ONNX form, both ways."""

from ecaffe.interop.onnx import forms  # noqa: F401  (they register themselves)
