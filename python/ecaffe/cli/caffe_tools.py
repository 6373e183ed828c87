"""Caffe's own commands, run in this interpreter so that Python layers work."""

import sys

from ecaffe.errors import EcaffeError, require_caffe


def caffe() -> int:
    try:
        require_caffe()
    except EcaffeError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    from caffe import tool

    return int(tool.main())
