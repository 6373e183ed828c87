"""The batches of ImageData layers, and of Data layers on encoded records, decoded as Caffe decodes them."""

import itertools
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from caffe import _caffe
from caffe.proto import caffe_pb2

from ecaffe import background, files
from ecaffe.datasets import lists
from ecaffe.errors import EcaffeError
from ecaffe.images import decoding

Pixels = Any  # height x width x channels, BGR or grey
Job = Callable[[], bytes]


def decoded(content: bytes, name: object, colour: bool | None, size: tuple[int, int] = (0, 0)) -> Pixels:
    """`colour` None keeps the file's own channels."""
    flags = {True: cv2.IMREAD_COLOR, False: cv2.IMREAD_GRAYSCALE, None: cv2.IMREAD_UNCHANGED}[colour]
    decoding.require_small(content, name)
    pixels = cv2.imdecode(np.frombuffer(content, np.uint8), flags) if content else None
    if pixels is None or pixels.dtype != np.uint8:
        raise EcaffeError(f"{name}: it is cut off, or not an image of 8 bits. Replace it or leave it out.")
    return np.atleast_3d(cv2.resize(pixels, size[::-1]) if all(size) else pixels)


def record(pixels: Pixels, label: int) -> bytes:
    height, width, channels = pixels.shape
    data = pixels.transpose(2, 0, 1).tobytes()
    return bytes(
        caffe_pb2.Datum(channels=channels, height=height, width=width, data=data, label=label).SerializeToString()
    )


def file_content(path: Path) -> bytes:
    return files.read_bytes(path, "an image", 2**31)


def listed(source: str, root_folder: str) -> list[tuple[str, Path, int]]:
    """Each line's name, file and label. Caffe puts `root_folder` before the name as it is, with no slash."""
    found = []
    for name, label in lists.labelled(Path(source)):
        as_written = Path(root_folder + name)
        found.append((name, as_written if os.path.exists(as_written) else lists.locate(name, Path(root_folder)), label))
    return found


def _listed_jobs(options: Any, seed: int) -> Iterator[Job]:
    size = options.new_height, options.new_width
    if any(size) and not all(size):
        raise EcaffeError("Give both new_height and new_width, or neither.")
    lines = listed(options.source, options.root_folder)
    rng = np.random.default_rng(seed)

    def read(path: Path, label: int) -> bytes:
        return record(decoded(file_content(path), path, options.is_color, size), label)

    skipped = int(rng.integers(options.rand_skip or 1)) % len(lines)
    while True:
        order = rng.permutation(len(lines)) if options.shuffle else range(len(lines))
        yield from (partial(read, *lines[index][1:]) for index in order[skipped:])
        skipped = 0


def stored_pixels(stored: bytes, name: object, colour: bool | None = None) -> tuple[Pixels, int]:
    """A database's record, encoded or not, and its label."""
    datum = caffe_pb2.Datum.FromString(stored)
    if datum.encoded:
        return decoded(datum.data, name, colour), datum.label
    values = np.frombuffer(datum.data, np.uint8) if datum.data else np.array(datum.float_data, np.float32)
    return values.reshape(datum.channels, datum.height, datum.width).transpose(1, 2, 0), datum.label


def _stored_jobs(layer: Any) -> Iterator[Job]:
    source = layer.data_param.source
    transform = layer.transform_param
    colour = True if transform.force_color else False if transform.force_gray else None
    database = _caffe.Database(source)

    def read(stored: bytes, number: int) -> bytes:
        return record(*stored_pixels(stored, f"{source}, record {number}", colour))

    while True:
        yield from (partial(read, stored, number) for number, stored in enumerate(iter(database.read, None), 1))


def _batches(layer: Any, seed: int) -> Iterator[list[bytes]]:
    is_list = layer.type == "ImageData"
    jobs = _listed_jobs(layer.image_data_param, seed) if is_list else _stored_jobs(layer)
    count = (layer.image_data_param if is_list else layer.data_param).batch_size
    if count < 1:
        raise EcaffeError("batch_size must be 1 or more.")
    with background.workers(2) as pool:
        coming = [pool.submit(job) for job in itertools.islice(jobs, count)]
        while True:
            ready = coming
            coming = [pool.submit(job) for job in itertools.islice(jobs, count)]
            yield [future.result() for future in ready]


def batches(serialized_layer: bytes, seed: int) -> Iterator[list[bytes]]:
    """Lists of raw Datums. The next is decoded while the net works on this one."""
    layer = caffe_pb2.LayerParameter.FromString(serialized_layer)
    try:
        for batch in _batches(layer, seed):
            shapes = {(datum.channels, datum.height, datum.width) for datum in map(caffe_pb2.Datum.FromString, batch)}
            if len({shape[:1] if layer.transform_param.crop_size else shape for shape in shapes}) > 1:
                raise EcaffeError(
                    f"the images of one batch differ in shape: {sorted(shapes)[:2]}. Give new_height and new_width "
                    "or a crop_size, and force_color if some are grey."
                )
            yield batch
    except EcaffeError as error:
        raise _caffe.Error(f"layer '{layer.name}': {error}") from None
