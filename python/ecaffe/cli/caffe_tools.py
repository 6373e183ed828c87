"""Caffe's own commands. They run in this interpreter, so that Python layers work."""

import argparse
import importlib
import sys

from ecaffe.errors import EcaffeError, has_caffe, require_caffe


def _run(module: str, function: str) -> int:
    try:
        require_caffe()
        return int(getattr(importlib.import_module(f"caffe.{module}"), function)() or 0)
    except EcaffeError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2


def _name_weights_to_data_layers() -> None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("-weights", "--weights", nargs="?")
    named = parser.parse_known_args()[0].weights
    if named and has_caffe():
        from ecaffe.caffe.training import python_layers

        python_layers.weights_files += [path for path in named.split(",") if not path.endswith(".h5")]


def caffe() -> int:
    _name_weights_to_data_layers()
    return _run("tool", "main")


def convert_imageset() -> int:
    return _run("database_tools", "convert_imageset")


def compute_image_mean() -> int:
    return _run("database_tools", "compute_image_mean")
