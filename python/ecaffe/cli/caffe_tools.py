"""Caffe's own commands. They run in this interpreter, so that Python layers work."""

import importlib
import sys

from ecaffe.errors import EcaffeError, require_caffe


def _run(module: str, function: str) -> int:
    try:
        require_caffe()
        return int(getattr(importlib.import_module(f"caffe.{module}"), function)() or 0)
    except EcaffeError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2


def caffe() -> int:
    return _run("tool", "main")


def convert_imageset() -> int:
    return _run("database_tools", "convert_imageset")


def compute_image_mean() -> int:
    return _run("database_tools", "compute_image_mean")
