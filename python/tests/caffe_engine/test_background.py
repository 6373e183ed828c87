"""Nets that read ahead are freed by the garbage collector, in any thread and under any lock. They must not wait."""

import gc
import itertools
import threading

import caffe
import caffe.pictures
import numpy as np
import pytest

from basics import save
from ecaffe import files, images
from ecaffe.tasks.sampling import Sampler
from nets import layer, segment_data


def image_data(_):
    images.write("black.png", np.zeros((8, 8, 3), np.uint8))
    files.write("list.txt", "black.png 0\n")
    return layer("data", "ImageData", options='image_data_param { source: "list.txt" batch_size: 1 }', top="data label")


@pytest.mark.parametrize(
    "source, owner, reader", [(segment_data, Sampler, "__call__"), (image_data, caffe.pictures, "file_content")]
)
def test_freeing_a_net_does_not_wait_for_its_reader(here, monkeypatch, shapes_data, source, owner, reader):
    read, calls = getattr(owner, reader), itertools.count()
    held, released, gave_up, threads = threading.Event(), threading.Event(), threading.Event(), []

    def hold_the_second(*arguments):
        if next(calls) == 1:
            threads.append(threading.current_thread())
            held.set()
            if not released.wait(20):
                gave_up.set()
        return read(*arguments)

    monkeypatch.setattr(owner, reader, hold_the_second)
    net = caffe.Net(save(source(shapes_data)), caffe.TRAIN)
    assert held.wait(20)
    del net
    gc.collect()
    released.set()
    threads[0].join(20)
    assert not gave_up.is_set() and not threads[0].is_alive()
