"""The rows that time ecaffe.torch."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TorchWorkload:
    name: str
    title: str
    model: str  # timm's name, or 'dinov2'
    side: int = 512
    target: float | None = 0.87  # at most 1.15 times the peer's time
    trains: bool = False
    compiled: bool = False  # ours, by torch.compile; the peer stays as its users run it


def _workloads() -> list[TorchWorkload]:
    rows = []
    for model, title in (("resnet18", "ResNet-18"), ("resnet50", "ResNet-50"), ("mobilenetv2_100", "MobileNetV2")):
        name = f"torch-{model.removesuffix('_100')}"
        rows.append(TorchWorkload(name, f"ecaffe.torch {title}, forward", model))
        rows.append(TorchWorkload(f"{name}-train", f"ecaffe.torch {title}, training step", model, trains=True))
    # On so small an image, what counts is the cost of a call, as it does on a GPU.
    for ending, work in (("", "forward"), ("-train", "training step")):
        title = f"ecaffe.torch ResNet-18, tiny image, {work}"
        rows.append(TorchWorkload(f"torch-tiny{ending}", title, "resnet18", side=32, target=None, trains=bool(ending)))
    title = "ecaffe.torch ResNet-18, tiny image, forward, compiled"
    rows.append(TorchWorkload("torch-tiny-compiled", title, "resnet18", side=32, target=0.91, compiled=True))
    return [*rows, TorchWorkload("torch-dinov2", "ecaffe.torch DINOv2-small, stride 7", "dinov2", side=448, target=1)]


TORCH_WORKLOADS = {workload.name: workload for workload in _workloads()}
