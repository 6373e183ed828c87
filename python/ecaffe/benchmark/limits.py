"""The processor's measured peaks, and the time that they allow a net."""

import math

import caffe
import numpy as np

from ecaffe import background
from ecaffe.benchmark.results import Benchmark
from ecaffe.benchmark.timing import timed
from ecaffe.caffe.graph.node import Node


def gemm_peak() -> float:
    """In GFLOP/s."""
    a, b, c = (np.ones((2048, 2048), np.float32) for _ in range(3))
    return 2 * 2048**3 / min(timed(lambda: caffe._caffe.gemm(a, b, c)) for _ in range(8)) / 1e9


def memory_peak() -> float:
    """In GB/s, read and written: all threads copy an array that no cache holds."""
    source, target = (np.ones(2**26, np.float32) for _ in range(2))
    parts = [np.array_split(array, caffe.threads()) for array in (target, source)]
    with background.workers(caffe.threads()) as pool:
        return 2 * source.nbytes / min(timed(lambda: list(pool.map(np.copyto, *parts))) for _ in range(5)) / 1e9


def least_seconds(nodes: list[Node], passes: int, machine: Benchmark) -> float:
    """Of the direct sums' arithmetic, or of moving the input, the weights and the output once: the longer."""
    shapes = [nodes[0].input.dims, nodes[-1].tops[0].dims, *(shape for node in nodes for shape in node.weights or ())]
    moved = 4 * sum(map(math.prod, shapes))
    flop = sum(node.flop for node in nodes)
    return passes * max(flop / machine.gemm_peak, moved / machine.memory_peak) / 1e9
