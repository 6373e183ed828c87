"""Timing: results are compared first, then the contenders take turns and the median counts."""

import importlib.util
import multiprocessing
import re
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from pathlib import Path

import caffe
import numpy as np

from ecaffe.benchmark.workloads import RATE, WORKLOADS, Ours, Workload, noise
from ecaffe.errors import CheckFailed, EcaffeError, did_you_mean
from ecaffe.files import Progress, quietly
from ecaffe.graph.geometry import Size
from ecaffe.graph.shapes import Node
from ecaffe.runtime import caffemodel, devices, seeding
from ecaffe.runtime.caffemodel import Array

Run = Callable[[], list[Array]]

OUTPUT_TOLERANCE = 1e-4  # of the range
GRADIENT_TOLERANCE = 2e-2  # rounding flips a few ReLUs and maxima, each of which moves a gradient
_PEERS = {"PyTorch": ("torch",), "ONNX Runtime": ("onnxruntime", "onnx")}


@dataclass
class Timing:
    seconds: float  # the median
    spread: float  # (slowest - fastest) / median
    runs: int


@dataclass
class LayerTime:
    name: str
    type: str
    kernel: str
    gflop: float
    forward: float
    backward: float


@dataclass
class Row:
    name: str
    title: str
    size: Size
    target: float | None
    ours: Timing
    peers: dict[str, Timing]
    best_peer: str | None
    speed: float | None
    error: float | None  # of the output against the peers', as a share of its range
    gflop: float  # of the direct sum; three times the forward pass's when going backward too
    share_of_peak: float
    peak_bytes: int
    profile: list[LayerTime]
    tenfold: dict[str, float] | None = None  # time and memory at ten times the pixels, as ratios


@dataclass
class Benchmark:
    processor: str
    instruction_set: str
    threads: int
    gemm_peak: float  # GFLOP/s
    peers: dict[str, str]
    quick: bool
    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _timed(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def _gemm_peak() -> float:
    a, b, c = (np.ones((2048, 2048), np.float32) for _ in range(3))
    return 2 * 2048**3 / min(_timed(lambda: caffe._caffe.gemm(a, b, c)) for _ in range(8)) / 1e9


def _peers(
    workload: Workload, nodes: list[Node], weights: Mapping[str, list[Array]], installed: Sequence[str]
) -> dict[str, Run]:
    runs: dict[str, Run] = {}
    if "PyTorch" in installed:
        from ecaffe.benchmark import torch_peer

        for name, channels_last in (("PyTorch", False), ("PyTorch channels-last", True)):
            net = torch_peer.TorchNet(nodes, weights, channels_last, device=devices.current())
            runs[name] = torch_peer.runner(
                net, noise(nodes), caffe.threads(), workload.backward, RATE * workload.update
            )
    if "ONNX Runtime" in installed and not workload.backward:
        from ecaffe.interop import onnx_model

        session = onnx_model.session(onnx_model.serialized(nodes, weights, nodes[-1].tops), caffe.threads())
        runs["ONNX Runtime"] = partial(session.run, None, {nodes[0].input.name: noise(nodes)})
    return runs


def _compare(ours: list[Array], theirs: list[Array], what: str) -> float:
    errors = [float(np.abs(a - b).max() / np.ptp(b)) if a.shape == b.shape else np.inf for a, b in zip(ours, theirs)]
    for error, tolerance, kind in zip(errors, (OUTPUT_TOLERANCE, GRADIENT_TOLERANCE), ("output", "gradient")):
        if not error <= tolerance:
            raise CheckFailed(f"{what}: the {kind} differs from ecaffe's by {error:.2g} of its range.")
    return errors[0]


def _profile(ours: Ours) -> list[LayerTime]:
    net, started = ours.net, [0.0]
    spent: dict[tuple[str, str], float] = defaultdict(float)

    def start(_: int) -> None:
        started[0] = time.perf_counter()

    def stop(direction: str, index: int) -> None:
        caffe._caffe.synchronize()
        spent[net._layer_names[index], direction] += time.perf_counter() - started[0]

    for direction in ("forward", "backward"):
        getattr(net, f"before_{direction}")(start)
        getattr(net, f"after_{direction}")(partial(stop, direction))
    ours()
    flop = {node.name: node.flop / 1e9 for node in ours.nodes}
    return [
        LayerTime(
            name,
            layer.type,
            layer._kernel,
            flop.get(name, 0),
            spent[name, "forward"],
            spent[name, "backward"],
        )
        for name, layer in net.layer_dict.items()
    ]


def _run_alone(name: str, quick: bool, size: Size, weights: Path | None, device: str, threads: int) -> int:
    """In a process of its own, so that the peak is ecaffe's alone: loading the weights and one pass."""
    devices.set_device(device, threads)
    workload = WORKLOADS[name]
    Ours(workload, workload.nodes(quick, size), caffemodel.read(weights).layers if weights else {})()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _peak_bytes(workload: Workload, quick: bool, size: Size, weights: Mapping[str, list[Array]]) -> int:
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        caffemodel.write(path := Path(folder, "weights.caffemodel"), weights.items())
        return pool.submit(
            _run_alone, workload.name, quick, size, path if weights else None, devices.current(), caffe.threads()
        ).result()


def _take_turns(runs: dict[str, Run], first: dict[str, float], quick: bool) -> dict[str, Timing]:
    best = min((seconds for name, seconds in first.items() if name != "ecaffe"), default=0)
    budget, fewest, long_seconds = (1, 1, 0.3) if quick else (15, 3 if best < 60 else 2, 10)
    long = best > long_seconds  # then warming up is negligible, so the first run counts and picks the peer
    times = {name: [first[name]] * long for name in runs if name == "ecaffe" or not long or first[name] == best}
    for _ in range(int(np.clip(budget / sum(first[name] + 0.05 for name in times), fewest, 15)) - long):
        for name, spent in times.items():
            time.sleep(0.05)  # until the last contender's threads stop spinning
            spent.append(_timed(runs[name]))
    all_times = {name: times.get(name, [first[name]]) for name in runs}
    return {
        name: Timing(statistics.median(spent), (max(spent) - min(spent)) / statistics.median(spent), len(spent))
        for name, spent in all_times.items()
    }


def _tenfold(ours: Ours, weights: Mapping[str, list[Array]], peak: int, quick: bool) -> dict[str, float]:
    workload = ours.workload
    size = (round(workload.size(quick)[0] * 10**0.5),) * 2
    memory = _peak_bytes(workload, quick, size, weights) / peak
    runs: dict[str, Run] = {"ecaffe": ours, "larger": Ours(workload, workload.nodes(quick, size), weights)}
    times = _take_turns(runs, {name: _timed(run) for name, run in runs.items()}, quick)
    return {"time": times["larger"].seconds / times["ecaffe"].seconds, "memory": memory}


def _measure(workload: Workload, bench: Benchmark, tenfold: bool) -> Row:
    nodes, size = workload.nodes(bench.quick), workload.size(bench.quick)
    weights = seeding.seeded_weights(nodes).layers
    peak = _peak_bytes(workload, bench.quick, size, weights)
    ours = Ours(workload, nodes, weights)
    growth = _tenfold(ours, weights, peak, bench.quick) if tenfold and not workload.backward else None
    runs: dict[str, Run] = {"ecaffe": ours, **_peers(workload, nodes, weights, list(bench.peers))}
    gflop = sum(node.flop for node in nodes) * (1 + 2 * workload.backward) / 1e9
    first, results = {}, {}
    for name, run in runs.items():
        start = time.perf_counter()
        results[name] = run()
        first[name] = time.perf_counter() - start
    errors = [_compare(results["ecaffe"], results[name], f"{workload.name}, {name}") for name in list(runs)[1:]]
    peers = _take_turns(runs, first, bench.quick)
    own = peers.pop("ecaffe")
    best = min(peers, key=lambda name: peers[name].seconds, default=None)
    return Row(
        workload.name, workload.title, size, workload.target, own, peers, best,
        peers[best].seconds / own.seconds if best else None, max(errors, default=None),
        gflop, gflop / own.seconds / bench.gemm_peak, peak, _profile(ours), growth,
    )  # fmt: skip


def bench(
    *, only: Sequence[str] = (), quick: bool = False, peers: bool = True, tenfold: bool = False,
    progress: Progress = quietly,
) -> Benchmark:  # fmt: skip
    """Time dense nets beside PyTorch and ONNX Runtime, once their results agree."""
    for name in only:
        if name not in WORKLOADS:
            raise EcaffeError(
                f"No benchmark is named '{name}'.{did_you_mean(name, WORKLOADS)} There are: {', '.join(WORKLOADS)}."
            )
    installed = {
        name: version(modules[0])
        for name, modules in _PEERS.items()
        if peers and all(map(importlib.util.find_spec, modules))
    }
    on_gpu = devices.current() != "cpu"
    if on_gpu:  # only a peer on the same device counts
        usable = "PyTorch" in installed and importlib.import_module("torch").cuda.is_available()
        installed = {"PyTorch": installed["PyTorch"]} if usable else {}
    processor = devices.gpus()[0][caffe._caffe.current_device()][0] if on_gpu else devices.processor()
    result = Benchmark(processor, caffe._caffe.instruction_set(), caffe.threads(), _gemm_peak(), installed, quick)
    if on_gpu:
        result.notes.append("On a GPU the peer is PyTorch's CUDA build; the targets, memory and peak are the CPU's.")
    if absent := [name for name in _PEERS if name not in installed]:
        result.notes.append(
            f"Running without {' and '.join(absent)}." + " Install the extra 'bench' to compare." * peers
        )
    if quick:
        result.notes.append(
            "Quick run: VGG is a quarter as wide and large pictures are halved, so the targets do not apply."
        )
    chosen = list(only or WORKLOADS)
    for done, name in enumerate(chosen):
        progress("measuring", done, len(chosen))
        result.rows.append(_measure(WORKLOADS[name], result, tenfold))
    progress("measuring", len(chosen), len(chosen))
    return result
