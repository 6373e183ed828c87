"""Measures the Caffe engine beside its peers."""

import importlib.util
import tempfile
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path

import caffe

from ecaffe.arrays import PRECISIONS, Array
from ecaffe.benchmark import limits
from ecaffe.benchmark.results import Benchmark, LayerTime, Row
from ecaffe.benchmark.timing import (
    OUTPUT_TOLERANCE,
    Timed,
    compare,
    first_runs,
    in_own_process,
    resident_bytes,
    take_turns,
    timed,
)
from ecaffe.benchmark.torch_workloads import TORCH_WORKLOADS
from ecaffe.benchmark.workloads import RATE, WORKLOADS, Ours, Workload
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.inference.predictor import in_bfloat16
from ecaffe.caffe.runtime import caffemodel, devices
from ecaffe.errors import CheckFailed, EcaffeError, did_you_mean, needing_extra
from ecaffe.files import Progress, quietly
from ecaffe.geometry import Size

_PEERS = {"PyTorch": ("torch",), "ONNX Runtime": ("onnxruntime", "onnx"), "OpenVINO": ("openvino", "onnx")}
# Of the range. With its 8 bits, OpenVINO's EfficientNet is 0.04 off.
_TOLERANCES = {"float32": OUTPUT_TOLERANCE, "tf32": 1e-2, "bfloat16": 5e-2}


def _peers(
    workload: Workload, nodes: list[Node], weights: Mapping[str, list[Array]], bench: Benchmark
) -> dict[str, Timed]:
    runs: dict[str, Timed] = {}
    installed = bench.peers
    image = workload.image(nodes)
    if "PyTorch" in installed:
        from ecaffe.benchmark import torch_peer

        for name, channels_last in (("PyTorch", False), ("PyTorch channels-last", True)):
            net = torch_peer.TorchNet(
                nodes, weights, channels_last, device=devices.current(), precision=bench.precision
            )
            runs[name] = torch_peer.runner(net, image, caffe.threads(), workload.backward, RATE * workload.update)
    if workload.backward:
        return runs
    if "ONNX Runtime" in installed:
        from ecaffe import onnx_runtime
        from ecaffe.caffe.convert.onnx import writer

        session = onnx_runtime.session(writer.serialized(nodes, weights, nodes[-1].tops), caffe.threads())
        runs["ONNX Runtime"] = partial(session.run, None, {nodes[0].input.name: image})
    if "OpenVINO" in installed:
        runs["OpenVINO"] = _openvino(nodes, weights, image, "f32")
    return runs


def _openvino(nodes: list[Node], weights: Mapping[str, list[Array]], image: Array, precision: str | None) -> Timed:
    from ecaffe.caffe.convert import openvino
    from ecaffe.caffe.convert.onnx import writer

    model = writer.serialized(nodes, weights, nodes[-1].tops, free=False, batch=1)
    return partial(openvino.compiled(model, caffe.threads(), precision), [image])


def reduced_runs(
    nodes: list[Node], weights: Mapping[str, list[Array]], image: Array, installed: Sequence[str]
) -> dict[str, Timed]:
    runs: dict[str, Timed] = {"ecaffe": partial(in_bfloat16(nodes, lambda _: nodes, weights), [image])}
    runs["OpenVINO default"] = _openvino(nodes, weights, image, None)
    if "PyTorch" in installed:
        from ecaffe.benchmark import torch_peer

        net = torch_peer.TorchNet(nodes, weights, channels_last=True, dtype=torch_peer.BFLOAT16)
        runs["PyTorch bfloat16"] = torch_peer.runner(net, image, caffe.threads(), False, None)
    return runs


def _profile(ours: Ours) -> list[LayerTime]:
    net = ours.net
    started = [0.0]
    spent: dict[tuple[str, str], float] = defaultdict(float)

    def start(_: int) -> None:
        started[0] = time.perf_counter()

    def stop(direction: str, index: int) -> None:
        caffe._caffe.synchronize()
        spent[net._layer_names[index], direction] += time.perf_counter() - started[0]

    if not ours.workload.backward:
        ours.planned.go_layer_by_layer()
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
    return resident_bytes()


def _peak_bytes(workload: Workload, quick: bool, size: Size, weights: Mapping[str, list[Array]]) -> int:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "weights.caffemodel")
        caffemodel.write(path, weights.items())
        stored = path if weights else None
        return in_own_process(
            partial(_run_alone, workload.name, quick, size, stored, devices.current(), caffe.threads())
        )


def _tenfold(ours: Ours, weights: Mapping[str, list[Array]], peak: int, quick: bool) -> dict[str, float]:
    workload = ours.workload
    size = (round(workload.size(quick)[0] * 10**0.5),) * 2
    memory = _peak_bytes(workload, quick, size, weights) / peak
    runs: dict[str, Timed] = {"ecaffe": ours, "larger": Ours(workload, workload.nodes(quick, size), weights)}
    times = take_turns(runs, {name: timed(run) for name, run in runs.items()}, quick)
    return {"time": times["larger"].seconds / times["ecaffe"].seconds, "memory": memory}


def _measure(workload: Workload, bench: Benchmark, tenfold: bool) -> Row:
    nodes = workload.nodes(bench.quick)
    size = workload.size(bench.quick)
    weights = workload.weights(nodes)
    peak = _peak_bytes(workload, bench.quick, size, weights) if devices.current() == "cpu" or tenfold else 0
    ours = Ours(workload, nodes, weights)
    growth = _tenfold(ours, weights, peak, bench.quick) if tenfold and not workload.backward else None
    runs: dict[str, Timed] = {"ecaffe": ours, **_peers(workload, nodes, weights, bench)}
    gflop = sum(node.flop for node in nodes) * (1 + 2 * workload.backward) / 1e9
    results, first = first_runs(runs)
    most = _TOLERANCES[bench.precision]
    errors = [compare(results["ecaffe"], results[name], f"{workload.name}, {name}", most) for name in list(runs)[1:]]
    on_gpu = devices.current() != "cpu"
    if on_gpu:  # the first run has chosen the kernels, and fetched the results
        runs = {name: partial(run, fetches=False) for name, run in runs.items()}
        first = first_runs(runs)[1]
    peers = take_turns(runs, first, bench.quick)
    own = peers.pop("ecaffe")
    best = min(peers, key=lambda name: peers[name].seconds, default=None)
    return Row(
        workload.name, workload.title, size, workload.target(bench.precision), own, peers, best,
        peers[best].seconds / own.seconds if best else None, max(errors, default=None),
        gflop, 0 if on_gpu else gflop / own.seconds / bench.gemm_peak, peak, _profile(ours), growth,
        limit=None if on_gpu else limits.least_seconds(nodes, 1 + 2 * workload.backward, bench),
    )  # fmt: skip


def measure_reduced(workload: Workload, bench: Benchmark, plain: Row) -> Row:
    """The row's error is ours against float32."""
    nodes = workload.nodes(bench.quick)
    weights = workload.weights(nodes)
    wanted = Ours(workload, nodes, weights)()
    runs = reduced_runs(nodes, weights, workload.image(nodes), list(bench.peers))
    results, first = first_runs(runs)
    errors = {
        name: compare(wanted, results[name], f"{workload.name}, {name}", _TOLERANCES["bfloat16"]) for name in runs
    }
    peers = take_turns(runs, first, bench.quick)
    own = peers.pop("ecaffe")
    best = min(peers, key=lambda name: peers[name].seconds)
    return Row(
        f"{workload.name}-bfloat16", f"{workload.title}, bfloat16", plain.size, workload.target("bfloat16"), own, peers,
        best, peers[best].seconds / own.seconds, errors["ecaffe"], 0, 0, 0, [],
    )  # fmt: skip


def _rows(name: str, bench: Benchmark, reduces: bool, tenfold: bool) -> list[Row]:
    if name in TORCH_WORKLOADS:
        with needing_extra("bench", f"The row {name}"):
            from ecaffe.benchmark import torch_engine
        return [torch_engine.measure(TORCH_WORKLOADS[name], bench.quick, caffe.threads(), devices.current())]
    workload = WORKLOADS[name]
    with devices.rounding_to(bench.precision):
        row = _measure(workload, bench, tenfold)
    return [row, measure_reduced(workload, bench, row)] if reduces and workload.target("bfloat16") else [row]


def bench(
    *, only: Sequence[str] = (), quick: bool = False, peers: bool = True, tenfold: bool = False,
    precision: str | None = None, progress: Progress = quietly,
) -> Benchmark:  # fmt: skip
    """Time dense nets beside PyTorch, ONNX Runtime and OpenVINO, once their results agree.

    `precision` is for a GPU, where it is 'tf32' by default, as in PyTorch.
    """
    if precision not in (None, *PRECISIONS) or (precision and devices.current() == "cpu"):
        raise EcaffeError("--precision is for a GPU: float32, tf32 or bfloat16. A CPU runs every row that it can.")
    known = [*WORKLOADS, *TORCH_WORKLOADS]
    for name in only:
        if name not in known:
            raise EcaffeError(
                f"No benchmark is named '{name}'.{did_you_mean(name, known)} There are: {', '.join(known)}."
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
    result = Benchmark(processor, caffe._caffe.instruction_set(), caffe.threads(), 0, installed, quick)
    if on_gpu:
        result.precision, result.notes = devices.usable_precision(precision or "tf32")
        result.notes.append(
            f"Both sides run in {result.precision}, with input and output on the card; {devices.cudnn()}."
        )
    else:
        result.gemm_peak, result.memory_peak = limits.gemm_peak(), limits.memory_peak()
    if absent := [name for name in _PEERS if name not in installed]:
        result.notes.append(
            f"Running without {' and '.join(absent)}." + " Install the extra 'bench' to compare." * peers
        )
    if quick:
        result.notes.append(
            "Quick run: VGG is a quarter as wide and large images are halved, so the targets do not apply."
        )
    reduces = "OpenVINO" in installed and devices.has_bfloat16()
    if "OpenVINO" in installed and not reduces:
        result.notes.append(
            "This processor has no bfloat16, so OpenVINO's default is float32, and no row is in bfloat16."
        )
    has_models = peers and all(map(importlib.util.find_spec, ("torch", "timm", "transformers")))
    offline = [name for name, workload in WORKLOADS.items() if not workload.model]
    chosen = list(only or ([*offline, *TORCH_WORKLOADS] if has_models and not quick else offline))
    for done, name in enumerate(chosen):
        progress("measuring", done, len(chosen))
        try:
            result.rows += _rows(name, result, reduces, tenfold)
        except CheckFailed as error:
            result.failures.append(str(error))
    progress("measuring", len(chosen), len(chosen))
    return result
