"""A PyTorch training's snapshots."""

from pathlib import Path
from typing import Any

import torch

from ecaffe import files
from ecaffe.training.method import UnreadableSnapshot
from ecaffe.training.run import Run


def write(run: Run, step: int, state: dict[str, Any]) -> list[Path]:
    path = run.snapshots / f"step_iter_{step}.pt"
    with files.replacing(path) as partial, partial.open("wb") as file:
        try:
            torch.save(state, file)
        except RuntimeError:  # what its zip writer makes of an OSError
            raise OSError("the disk is full") from None
    return [path]


def read(path: Path) -> dict[str, Any]:
    try:
        return dict(torch.load(path, "cpu", weights_only=True))
    except Exception:  # a damaged file can fail in any way
        raise UnreadableSnapshot from None
