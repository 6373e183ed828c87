"""What the experiments share: their options and their downloads."""

import os
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import caffe

from ecaffe.caffe.convert import state_dicts
from ecaffe.datasets import download
from ecaffe.datasets.download import Download
from ecaffe.errors import EcaffeError
from ecaffe.files import Progress
from ecaffe.paper.sources import SOURCES, published_name

PROTOTXTS = Path(caffe.__file__).parents[1] / "ecaffe" / "prototxt"  # installed with the compiled parts


@dataclass
class Experiment:
    out: Path
    prototxts: Path
    sources: dict[str, Download]
    progress: Progress
    say: Callable[[str], None]
    data: Path | None = None
    weights: Path | None = None  # a file, a folder or a hub name
    steps: int | None = None
    hours: float | None = None
    options: dict[str, Any] = field(default_factory=dict)  # those of one experiment alone
    without: Collection[str] = ()  # the rows to leave out
    precision: str | None = None
    started: float = field(default_factory=time.monotonic)

    def require_inputs(self) -> None:
        """Before anything is fetched or trained."""
        if self.steps and self.hours:
            raise EcaffeError("Give --steps or --hours; not both.")
        named = {"--data": self.data, "--prototxt": self.prototxts, "--test-data": self.options.get("test_data")}
        if self.weights and not state_dicts.is_on_hub(str(self.weights)):
            named["--weights"] = self.weights
        for flag, path in named.items():
            if path and not path.exists():
                raise EcaffeError(f"{path}: there is no such file or folder. Check {flag}.")

    def seconds_so_far(self) -> float:
        return time.monotonic() - self.started

    def file(self, model: str, name: str) -> Path:
        return self.prototxts / model.lower() / f"{name}.prototxt"

    def fetch(self, name: str, target: str, flag: str) -> Path:
        advice = f"Or give your own copy with {flag}, or another address with --sources."
        return download.fetch(
            self.sources[name], self.out / target, advice, partial(self.progress, f"fetching {name} (MB)")
        )

    def unpacked(self, name: str, flag: str) -> Path:
        folder = self.out / "data" / name
        return folder if folder.exists() else download.unpack(self.fetch(name, f"downloads/{name}.tar", flag), folder)

    def vgg16(self) -> Path:
        return self.weights or self.fetch("vgg16", "downloads/vgg16.caffemodel", "--weights")

    def origin(self, weights: Path, download_name: str) -> str:
        """What a table may say of these weights. Only a checksum, or the authors' address, shows them published."""
        if state_dicts.is_on_hub(str(weights)):
            return f"{weights}, from Hugging Face"
        if name := published_name(weights):
            return name
        if not self.weights and self.sources[download_name] == SOURCES[download_name]:
            return f"{weights.name}, from its authors' address"
        return f"{Path(os.path.abspath(weights)).name}, of unknown origin"
