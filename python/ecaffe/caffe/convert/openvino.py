"""OpenVINO, whose kernels are oneDNN's: the library behind bfloat16, and a peer in the benchmark."""

import sys
from collections.abc import Callable, Sequence

from ecaffe.arrays import Array

# On import it reports to its makers, unless it cannot load this module.
sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]

import openvino  # noqa: E402


def compiled(model: bytes, threads: int, precision: str | None) -> Callable[[Sequence[Array]], list[Array]]:
    """Of an ONNX model. `precision` is 'f32' or 'bf16'; with None it takes bfloat16 where the processor has it."""
    core = openvino.Core()
    settings = {"INFERENCE_NUM_THREADS": threads, "PERFORMANCE_HINT": "LATENCY", "ENABLE_CPU_PINNING": False}
    settings |= {"INFERENCE_PRECISION_HINT": precision} if precision else {}
    request = core.compile_model(core.read_model(model), "CPU", settings).create_infer_request()
    return lambda inputs: list(request.infer(list(inputs)).values())
