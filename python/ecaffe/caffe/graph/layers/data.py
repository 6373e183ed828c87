"""The layers that take no input. `graph/sources.py` has their shapes."""

from ecaffe.caffe.graph.node import LayerType, infer_unknown
from ecaffe.caffe.graph.rewrite import declare

_REFUSAL = "takes no input, so it can only come before the dense region"
_SOURCES = "Data DummyData HDF5Data ImageData Input MemoryData Parameter WindowData"
declare(_SOURCES, LayerType(infer_unknown, role="source"), _REFUSAL)
