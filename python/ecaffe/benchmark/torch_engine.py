"""Measures ecaffe.torch beside timm's own output_stride=8, and beside shifted passes of a transformer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import timm
import torch
import transformers
from torch.nn import functional

from ecaffe.arrays import Array
from ecaffe.benchmark import timing
from ecaffe.benchmark.results import Row
from ecaffe.benchmark.torch_workloads import TorchWorkload
from ecaffe.torch import densify
from ecaffe.torch.devices import float32_as

_RATE = 1e-12  # a real update, too small to change the arithmetic from one round to the next
_LAST = " channels-last"
Forward = Callable[[torch.Tensor], torch.Tensor]


def _shifted_passes(model: torch.nn.Module, x: torch.Tensor) -> torch.Tensor:
    batch = torch.cat([functional.pad(x, (-col, col, -row, row)) for row in (0, 7) for col in (0, 7)])
    maps = model(batch).last_hidden_state[:, 1:].mT.unflatten(2, (x.shape[2] // 14, x.shape[3] // 14))
    return functional.pixel_shuffle(maps.transpose(0, 1), 2).transpose(0, 1)


def _model(workload: TorchWorkload, ours: bool) -> tuple[torch.nn.Module, Forward]:
    torch.manual_seed(0)
    if workload.model == "dinov2":
        model = transformers.Dinov2Model(
            transformers.Dinov2Config(hidden_size=384, num_attention_heads=6, image_size=518)
        )
        dense = densify(model, 7, maps=True, align=False)
        return model, (lambda x: dense(x).last_hidden_state) if ours else partial(_shifted_passes, model)
    options: dict[str, Any] = {"zero_init_last": False} if workload.model.startswith("resnet") else {}
    model = timm.create_model(workload.model, num_classes=0, output_stride=32 if ours else 8, **options)
    for part in model.modules():
        part.momentum = 0.0  # every round then computes the same
    return model, densify(model, 8, method="forward_features", align=False) if ours else model.forward_features


def _contender(workload: TorchWorkload, name: str, side: int, device: str) -> timing.Timed:
    model, forward = _model(workload, ours=name.startswith("ecaffe"))
    layout = torch.channels_last if name.endswith(_LAST) else torch.contiguous_format
    model.to(device, memory_format=layout).train(workload.trains)
    if workload.compiled and name.startswith("ecaffe"):
        forward = torch.compile(forward, fullgraph=True)
    x = torch.randn(1, 3, side, side).to(device, memory_format=layout)
    optimizer = torch.optim.SGD(model.parameters(), _RATE, momentum=0.9)

    def run() -> list[Array]:
        with torch.set_grad_enabled(workload.trains):
            y = forward(x)
        if workload.trains:
            optimizer.zero_grad()
            y.square().mean().backward()
            optimizer.step()
        return [y.detach().cpu().numpy()]

    return run


def _peak_bytes(workload: TorchWorkload, name: str, side: int, device: str, threads: int) -> int:
    """The model and two passes, beyond what the libraries take."""
    torch.set_num_threads(threads)
    _contender(workload, name, 56, device)()
    with open("/proc/self/clear_refs", "w") as peaks:
        peaks.write("5")  # forget the peak so far
    before = timing.resident_bytes("VmRSS")
    run = _contender(workload, name, side, device)
    run()
    run()
    return timing.resident_bytes() - before


def measure(workload: TorchWorkload, quick: bool, threads: int, device: str) -> Row:
    torch.set_num_threads(threads)
    side = max(workload.side // 4, 32) if quick else workload.side
    names = ["ecaffe", "four shifted passes"]
    if workload.model != "dinov2":
        names = ["ecaffe", f"ecaffe{_LAST}", "timm", f"timm{_LAST}"]
    runs = {name: _contender(workload, name, side, device) for name in names}
    with float32_as("float32"):  # a GPU's TF32 would round the two sides apart
        results, first = timing.first_runs(runs)
    if device != "cpu":  # the first run has loaded other kernels than those that are timed
        timing.first_runs(runs)
        first = timing.first_runs(runs)[1]
    # BatchNorm on one image magnifies rounding, layer after layer.
    tolerance = timing.GRADIENT_TOLERANCE if workload.trains else timing.OUTPUT_TOLERANCE
    errors = [timing.compare(results["ecaffe"], results[name], f"{workload.name}, {name}", tolerance) for name in names]
    times = timing.take_turns(runs, first, quick)
    by_speed = sorted(names, key=lambda name: times[name].seconds)
    ours = next(name for name in by_speed if name.startswith("ecaffe"))
    peers = {name: times[name] for name in by_speed if not name.startswith("ecaffe")}
    best = next(iter(peers))
    own_peak, peer_peak = (
        timing.in_own_process(partial(_peak_bytes, workload, name, side, device, threads)) for name in (ours, best)
    )
    return Row(
        name=workload.name,
        title=workload.title,
        size=(side, side),
        target=workload.target,
        ours=times[ours],
        peers=peers,
        best_peer=best,
        speed=peers[best].seconds / times[ours].seconds,
        error=max(errors),
        gflop=0,
        share_of_peak=0,
        peak_bytes=own_peak,
        profile=[],
        peer_bytes=peer_peak,
    )
