"""What the experiments share: their options, downloads and estimate of time."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import caffe

from ecaffe.datasets import download
from ecaffe.datasets.download import Download
from ecaffe.errors import EcaffeError
from ecaffe.files import Progress
from ecaffe.geometry import Size
from ecaffe.graph import graph, prototxt
from ecaffe.runtime import devices

PROTOTXTS = Path(caffe.__file__).parents[1] / "ecaffe" / "prototxt"  # installed with the compiled parts
TYPICAL_PICTURE = (375, 500)

_FLOPS_PER_THREAD = 2.5e11  # of direct convolution, as the benchmark finds for dense FCN on one Zen 3 core


@dataclass
class Experiment:
    out: Path
    prototxts: Path
    sources: dict[str, Download]
    progress: Progress
    say: Callable[[str], None]
    data: Path | None = None
    weights: Path | None = None
    steps: int | None = None
    options: dict[str, object] = field(default_factory=dict)  # those of one experiment alone
    without: Collection[str] = ()  # the rows to leave out
    precision: str | None = None

    def require_inputs(self) -> None:
        """Before anything is fetched or trained."""
        named = {"--data": self.data, "--weights": self.weights, "--prototxt": self.prototxts}
        for flag, path in (named | {"--test-data": self.options.get("test_data")}).items():
            if isinstance(path, Path) and not path.exists():
                raise EcaffeError(f"{path}: there is no such file or folder. Check {flag}.")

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

    def steps_of(self, model: str) -> int:
        return self.steps or int(prototxt.read_solver(self.file(model, "solver")).max_iter)

    def flop(self, model: str, size: Size | None) -> int:
        return sum(node.flop for node in graph.resolve(prototxt.read(self.file(model, "deploy")), size).nodes)

    def with_total(self, costs: dict[str, float]) -> Progress:
        """A progress that also counts, in thousandths, how far all these trainings are together."""
        spent = dict.fromkeys(costs, 0.0)

        def report(what: str, done: int, total: int) -> None:
            self.progress(what, done, total)
            name = what.removeprefix("training ")
            if name in costs:
                spent.update({earlier: costs[earlier] for earlier in list(costs)[: list(costs).index(name)]})
                spent[name] = costs[name] * done / total
                self.progress(
                    "all trainings (thousandths)", round(1000 * sum(spent.values()) / sum(costs.values())), 1000
                )

        return report

    def forecast(self, passes: dict[str, int], size: Size | None, memory: int, disk: int) -> None:
        """`passes` counts each model's forward passes; a picture that is trained on takes three."""
        flop = sum(count * self.flop(model, size) for model, count in passes.items())
        hours = flop / _FLOPS_PER_THREAD / caffe.threads() / 3600
        gpu = "" if devices.current() == "cpu" else f" (it runs on {devices.current()}, for which there is no estimate)"
        self.say(
            f"Expect about {hours:,.1f} hours on {caffe.threads()} CPU threads{gpu}, {memory} GB of memory, and "
            f"{disk} GB of disk. Finished downloads and trainings are not run again."
        )
