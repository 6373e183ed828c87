"""Caffe's protobuf messages, from the descriptor that the build installs, without loading Caffe."""

import importlib.util
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

Message = Any  # the classes are made at run time, so their fields are unknown to a type checker


def _pool() -> descriptor_pool.DescriptorPool:
    package = importlib.util.find_spec("caffe")
    folders = (package and package.submodule_search_locations) or []
    found = [path for folder in folders for path in Path(folder).glob("proto/caffe.desc")]
    if not found:
        raise ImportError("The 'caffe' package on the path is not ecaffe's. Remove it, and reinstall ecaffe.")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(descriptor_pb2.FileDescriptorSet.FromString(found[0].read_bytes()).file[0])
    return pool


_POOL = _pool()


def _message(name: str) -> Message:
    return message_factory.GetMessageClass(_POOL.FindMessageTypeByName(f"caffe.{name}"))


NetParameter = _message("NetParameter")
LayerParameter = _message("LayerParameter")
NetState = _message("NetState")
SolverParameter = _message("SolverParameter")
SolverState = _message("SolverState")
V1LayerParameter = _message("V1LayerParameter")
TRAIN = 0
TEST = 1


def make_layer(name: str, kind: str, bottoms: list[str], top: str | None = None, **fields: Any) -> Message:
    return LayerParameter(name=name, type=kind, bottom=bottoms, top=[top or name], **fields)


def copy_of(message: Message) -> Message:
    copy = type(message)()
    copy.CopyFrom(message)
    return copy
