"""What this build and machine are, and whether our layers are right on each device."""

import platform
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from typing import Any

import caffe
import numpy as np

from ecaffe.errors import EcaffeError
from ecaffe.graph.schema import NetParameter, make_layer
from ecaffe.runtime import devices, network

TOLERANCE = 1e-4
Values = Any  # float64 arrays
Reference = Callable[..., Values]


@dataclass
class Check:
    device: str
    layer: str
    error: float  # the worst of the output's and the gradients', as a share of their size


@dataclass
class Diagnosis:
    version: str
    python: str
    cuda: str | None  # the version that it was built with
    instruction_set: str
    threads: int
    devices: dict[str, str]
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ok: bool = True


def _taps(x: Values, kernel: int, est: int, stride: int = 1) -> Values:
    """batch x channels x rows x columns x kernel x kernel."""
    windows = np.lib.stride_tricks.sliding_window_view(x, ((kernel - 1) * est + 1,) * 2, (2, 3))
    return windows[:, :, ::stride, ::stride, ::est, ::est]


def _padded(x: Values, before: int, after: int, **how: Any) -> Values:
    return np.pad(x, ((0, 0), (0, 0), (before, after), (before, after)), **how)


def _convolve(x: Values, filters: Values, bias: Values, *, est: int, stride: int, group: int) -> Values:
    parts = zip(
        np.split(_taps(_padded(x, est, est), filters.shape[-1], est, stride), group, 1), np.split(filters, group)
    )
    sums = [np.einsum("ncyxij,ocij->noyx", *pair, optimize=True) for pair in parts]
    return np.concatenate(sums, 1) + bias[:, None, None]


def _pool(x: Values, *, reduce: Reference) -> Values:
    """Kernel 3, eST 2, overhang 2."""
    return reduce(_taps(_padded(x, 0, 2, constant_values=np.nan), 3, 2), (4, 5))


def _cases() -> dict[str, tuple[Any, Reference]]:
    cases: dict[str, tuple[Any, Reference]] = {}
    for kernel, est, stride, group in ((3, 2, 1, 1), (7, 2, 1, 1), (1, 1, 1, 1), (3, 3, 2, 2), (3, 2, 1, 32)):
        window = {"kernel_size": [kernel], "est": est, "pad": [est], "stride": [stride]}
        layer = make_layer("y", "EConv", ["x"], convolution_param={"num_output": 32, "group": group, **window})
        name = (
            f"EConv {kernel}x{kernel}, eST {est}"
            + f", stride {stride}" * (stride > 1)
            + f", {group} groups" * (group > 1)
        )
        cases[name] = layer, partial(_convolve, est=est, stride=stride, group=group)
    for kind, reduce in (("MAX", np.nanmax), ("AVE", np.nanmean)):
        options = {"pool": kind, "kernel_size": 3, "est": 2, "overhang": 2}
        cases[f"EPool {kind}"] = make_layer("y", "EPool", ["x"], pooling_param=options), partial(_pool, reduce=reduce)
    sides = {"top": 2, "left": 2, "bottom": 3, "right": 3}
    cases["EdgePad"] = make_layer("y", "EdgePad", ["x"], edge_pad_param=sides), lambda x: _padded(x, 2, 3, mode="edge")
    cases["L1Loss"] = make_layer("y", "L1Loss", ["x", "target"]), lambda x, target: np.abs(x - target).sum() / len(x)
    return cases


def _error(layer: Any, reference: Reference) -> float:
    """The output against the reference's, and each gradient against the reference's slope in a random direction."""
    rng, shape = np.random.default_rng(0), {"shape": [{"dim": (2, 32, 41, 46)}]}
    inputs = [make_layer(name, "Input", [], input_param=shape) for name in layer.bottom]
    net = caffe.Net._from_bytes(NetParameter(force_backward=True, layer=[*inputs, layer]).SerializeToString())
    blobs = [*(net.blobs[name] for name in layer.bottom), *net.params.get("y", ())]
    for blob in blobs:
        blob.data[...] = rng.standard_normal(blob.shape)
    values = [blob.data.astype(float) for blob in blobs]
    wanted, got = reference(*values), net.forward()["y"]
    errors = [np.abs(got - wanted).max() / np.abs(wanted).max()]
    net.blobs["y"].diff[...] = above = rng.standard_normal(got.shape)
    net.backward()
    for index, blob in enumerate(blobs):
        step = 1e-8 * rng.standard_normal(blob.shape)
        moved = reference(*values[:index], values[index] + step, *values[index + 1 :])
        slope = np.sum((moved - wanted) * above)
        errors.append(abs(np.sum(blob.diff * step) - slope) / max(1e-8 * np.linalg.norm(blob.diff), 1e-30))
    return float(np.max(errors))


def doctor() -> Diagnosis:
    """Describe the build, and check our layers against NumPy on the CPU and on every GPU."""
    gpus, reason = devices.gpus()
    found = {"cpu": devices.processor()} | {
        f"cuda:{i}": f"{name}, {size / 1e9:.0f} GB" for i, (name, size) in enumerate(gpus)
    }
    built = version("ecaffe"), platform.python_version(), caffe._caffe.cuda_version, caffe._caffe.instruction_set()
    result, chosen = Diagnosis(*built, caffe.threads(), found), devices.current()
    result.notes += [f"No GPU: {reason}."] * bool(reason)
    for device in found:
        try:
            devices.set_device(device)
            with network.caffe_errors(device):
                result.checks += [Check(device, name, _error(*case)) for name, case in _cases().items()]
        except EcaffeError as error:
            result.ok = False
            result.notes.append(f"{error} Was it built for this card (ECAFFE_CUDA_ARCHITECTURES)?")
    devices.set_device(chosen)
    result.ok &= all(check.error <= TOLERANCE for check in result.checks)
    return result
