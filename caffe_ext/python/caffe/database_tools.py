"""convert_imageset and compute_image_mean, with the flags of Caffe's own."""

import argparse
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from caffe import _caffe, pictures
from caffe.proto import caffe_pb2

from ecaffe import files
from ecaffe.errors import EcaffeError, reporting_paths

_AT_ONCE = 1000


def _parse(about: str, places: dict[str, dict[str, Any]], flags: dict[str, tuple[Any, str]]) -> argparse.Namespace:
    """As gflags does: with one dash or two, and a switch as --name, --noname or --name=false."""
    parser = argparse.ArgumentParser(description=about, allow_abbrev=False)
    for name, options in places.items():
        parser.add_argument(name, **options)
    flags = {"backend": ("lmdb", "lmdb; this build has no leveldb"), **flags}
    for name, (default, text) in flags.items():
        how: dict[str, Any] = (
            {"action": argparse.BooleanOptionalAction} if default is False else {"type": type(default)}
        )
        parser.add_argument(f"--{name}", default=default, help=text, **how)
    words = []
    for word in sys.argv[1:]:
        name, _, value = word.lstrip("-").partition("=")
        if word.startswith("-") and flags.get(name.removeprefix("no"), (None,))[0] is False:
            is_on = not name.startswith("no") and value.lower() in ("", "1", "t", "true", "y", "yes")
            word = f"--{'' if is_on else 'no-'}{name.removeprefix('no')}"
        words.append(f"--{word.lstrip('-')}" if word.startswith("-") and name in flags else word)
    args = parser.parse_args(words)
    if args.backend.lower() != "lmdb":
        raise EcaffeError(f"This build has no backend '{args.backend}'. Give --backend lmdb.")
    return args


@contextmanager
def _database(path: Path, writing: bool = False) -> Iterator[Any]:
    try:
        with closing(_caffe.Database(path, writing)) as database:
            yield database
    except _caffe.Error as error:
        raise EcaffeError(f"{path}: cannot use it as an LMDB: {error}") from None


def _record(args: argparse.Namespace, path: Path, label: int) -> tuple[bytes, tuple[int, ...]]:
    """With the image's shape. A file that needs no change is encoded as it is."""
    content = pictures.file_content(path)
    size = (max(args.resize_height, 0), max(args.resize_width, 0))
    pixels = pictures.decoded(content, path, not args.gray, size)
    if not (args.encoded or args.encode_type):
        return pictures.record(pixels, label), pixels.shape
    kind, own = (
        name.lower().lstrip(".").replace("jpeg", "jpg") for name in (args.encode_type or path.suffix, path.suffix)
    )
    stored = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    if all(size) or kind != own or np.atleast_3d(stored).shape != pixels.shape or stored.dtype != np.uint8:
        if not cv2.haveImageWriter(f".{kind}"):
            raise EcaffeError(f"{path}: cannot encode it as '{kind}'. Give --encode_type png or jpg.")
        content = cv2.imencode(f".{kind}", pixels)[1].tobytes()
    return caffe_pb2.Datum(data=content, label=label, encoded=True).SerializeToString(), pixels.shape


@reporting_paths
def convert_imageset() -> None:
    args = _parse(
        "Convert a list of images and labels to an LMDB.",
        {"root_folder": {}, "list_file": {}, "database": {"type": Path}},
        {
            "gray": (False, "store the images in grey"),
            "shuffle": (False, "store them in a random order"),
            "resize_width": (0, "the width to resize them to"),
            "resize_height": (0, "the height to resize them to"),
            "check_size": (False, "refuse images of different sizes"),
            "encoded": (False, "store them encoded, not as pixels"),
            "encode_type": ("", "such as png or jpg; default: each file's own"),
        },
    )
    if os.path.lexists(args.database):
        raise EcaffeError(f"{args.database}: it is there already. Remove it, or choose another name.")
    if (args.resize_height > 0) != (args.resize_width > 0):
        raise EcaffeError("Give both --resize_height and --resize_width, or neither.")
    lines = pictures.listed(args.list_file, args.root_folder)
    order = np.random.default_rng().permutation(len(lines)) if args.shuffle else range(len(lines))
    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=args.database.parent))
    try:
        with _database(scratch / "lmdb", writing=True) as database:
            shapes = set()
            for first in range(0, len(lines), _AT_ONCE):
                records = []
                for number, index in enumerate(order[first : first + _AT_ONCE], first):
                    name, path, label = lines[index]
                    record, shape = _record(args, path, label)
                    shapes.add(shape)
                    if args.check_size and len(shapes) > 1:
                        raise EcaffeError(f"{path}: its size differs from the first image's. Resize them.")
                    records.append((os.fsencode(f"{number:08}_{name}")[:500], record))
                database.write(records)
                print(f"Processed {first + len(records)} files.", file=sys.stderr)
        (scratch / "lmdb").rename(args.database)
    finally:
        shutil.rmtree(scratch)


@reporting_paths
def compute_image_mean() -> None:
    args = _parse("Compute the mean image of an LMDB.", {"database": {"type": Path}, "output": {"nargs": "?"}}, {})
    total = None
    count = 0
    with _database(args.database) as database:
        for count, stored in enumerate(iter(database.read, None), 1):
            name = f"{args.database}, record {count}"
            pixels = pictures.stored_pixels(stored, name)[0]
            if total is not None and pixels.shape != total.shape:
                raise EcaffeError(f"{name}: its size differs from the first one's. Convert the images with a --resize.")
            total = pixels.astype(float) + (0 if total is None else total)
    if total is None:
        raise EcaffeError(f"{args.database}: it holds no record. Convert the images again.")
    mean = (total / count).transpose(2, 0, 1)
    if args.output:
        channels, height, width = mean.shape
        blob = caffe_pb2.BlobProto(num=1, channels=channels, height=height, width=width, data=mean.ravel().tolist())
        files.write(args.output, blob.SerializeToString())
    print(f"Processed {count} files.", file=sys.stderr)
    for channel, values in enumerate(mean):
        print(f"mean_value channel [{channel}]: {values.mean():.6g}", file=sys.stderr)
