"""Writes a PyTorch run's net as ONNX, once ONNX Runtime has given its outputs."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import onnx
import torch

from ecaffe import files, onnx_runtime
from ecaffe.errors import CheckFailed, EcaffeError
from ecaffe.geometry import Size, size_text
from ecaffe.tasks.classify import full_side
from ecaffe.tasks.model import VOID_LOGIT
from ecaffe.torch.inference.net import Net

_TOLERANCE = 1e-3  # of the scores' range; guided upsampling magnifies the rounding in colours


class _WithoutVoid(torch.nn.Module):
    """So that a plain argmax of the file's scores never gives the ignored label."""

    def __init__(self, net: Net) -> None:
        super().__init__()
        self.net = net
        self.eval()

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        logits = self.net(images)
        if self.net.description.void is None:
            return logits
        is_void = torch.arange(self.net.description.outputs) == self.net.description.void
        return logits.masked_fill(is_void[:, None, None], VOID_LOGIT)


@contextmanager
def _quietly() -> Iterator[None]:
    quiet_from = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(quiet_from)


def _example(net: Net, count: int, size: Size) -> torch.Tensor:
    """A smooth image with some noise, so that a guide has something to follow."""
    noise = torch.randn(count, net.description.bands, *size, generator=torch.Generator().manual_seed(0))
    return torch.linspace(-1, 1, size[1]) + 0.05 * noise


def _metadata(net: Net) -> dict[str, str]:
    """Each record has its own key, as in Caffe's exports. 'ecaffe' has them all, for `OnnxModel`."""
    description = net.description
    own = {"task": description.task, "scale": asdict(description.scale), "stride": description.stride}
    every = description.records | {"net": own}
    return {name: json.dumps(record) for name, record in (description.records | {"ecaffe": every}).items()}


def _remove_stack_traces(graph: Any) -> None:
    """The exporter notes on each node where its Python lies on this machine."""
    graph.ClearField("metadata_props")
    for node in graph.node:
        node.ClearField("metadata_props")
        node.ClearField("doc_string")
        for attribute in node.attribute:
            if attribute.HasField("g"):
                _remove_stack_traces(attribute.g)


def _exported(net: Net, size: Size, any_size: bool) -> bytes:
    axes = {0: torch.export.Dim("batch")}
    if any_size:
        axes |= {2: torch.export.Dim.DYNAMIC, 3: torch.export.Dim.DYNAMIC}
    names = {"input_names": ["data"], "output_names": ["scores"]}
    with _quietly():
        program = torch.onnx.export(
            _WithoutVoid(net), (_example(net, 2, size),), dynamic_shapes=(axes,), dynamo=True, verbose=False, **names
        )
    model = program.model_proto
    _remove_stack_traces(model.graph)
    for function in model.functions:
        _remove_stack_traces(function)
    onnx.helper.set_model_props(model, _metadata(net))
    return bytes(model.SerializeToString())


@torch.no_grad()
def _error(net: Net, model: bytes, sizes: list[Size]) -> float:
    """Return ONNX Runtime's largest difference from the net, as a share of the logits' range."""
    session = onnx_runtime.session(model, torch.get_num_threads())
    errors = []
    for size in sizes:
        image = _example(net, 1, size)
        expected = _WithoutVoid(net)(image).numpy()
        (actual,) = session.run(None, {"data": image.numpy()})
        if actual.shape != expected.shape:
            return np.inf
        errors.append(np.abs(actual - expected).max() / max(np.ptp(expected[expected != VOID_LOGIT]), 1e-30))
    return float(np.max(errors))


def write(net: Net, out: files.AnyPath, size: Size | None) -> list[str]:
    """Export for any image size if that works, and else for one. Returns notes that say what was checked."""
    description = net.cpu().description
    side = description.crop if description.task == "segment" else full_side(description.crop)
    size = size or description.scale.fixed or description.image_size or net.features.size or (side, side)
    sizes = [size, (size[0] + 37 | 1, size[1] + 50)]
    error = np.inf
    if description.task == "segment" and not net.features.size:
        with suppress(Exception):  # the exporter has many kinds; one size may still work
            model = _exported(net, size, any_size=True)
            error = _error(net, model, sizes)
    if not error <= _TOLERANCE:
        sizes = [size]
        try:
            model = _exported(net, size, any_size=False)
            error = _error(net, model, sizes)
        except Exception as cause:
            raise EcaffeError(
                f"{out}: PyTorch cannot write this backbone as ONNX, or ONNX Runtime cannot run it "
                f"({type(cause).__name__}). Export to .safetensors, and use it from PyTorch."
            ) from None
    if not error <= _TOLERANCE:
        raise CheckFailed(
            f"{out}: ONNX Runtime's scores differ from ours by {error:.2g} of their range. Nothing was written."
        )

    files.write(out, model)
    notes = [f"ONNX Runtime gives our scores at {' and '.join(map(size_text, sizes))}, to {error:.1e} of their range."]
    if len(sizes) == 1:
        notes.append("The file takes this one size; --size gives another.")
    return notes
