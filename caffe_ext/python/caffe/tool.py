"""The `caffe` command: Caffe's own tool, run in this interpreter so that Python layers work."""

import os
import signal
import sys

from caffe import _caffe


def main() -> int:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # `caffe train` installs its own handler
    try:
        return int(_caffe.run_tool([os.fsencode(word) for word in sys.argv]))
    except (_caffe.Error, ImportError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
