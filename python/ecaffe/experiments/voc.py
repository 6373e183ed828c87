"""Segmentation on PASCAL VOC: the published FCNs, the chain of dense nets from them, and dpoa."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ecaffe import files, pictures
from ecaffe.comparison import report
from ecaffe.comparison.judge import Contestant, Judge
from ecaffe.comparison.tables import score_tables
from ecaffe.datasets import masks, voc
from ecaffe.datasets.labelled_pixels import Segmentations
from ecaffe.datasets.layouts import voc as voc_layout
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.engines.caffe import dense_recipes, starts
from ecaffe.engines.caffe.engine import CaffeEngine, write_dpoa
from ecaffe.engines.caffe.models import PixelModel
from ecaffe.engines.caffe.own_solver import OwnSolver
from ecaffe.errors import EcaffeError
from ecaffe.experiments.experiment import TYPICAL_PICTURE, Experiment
from ecaffe.graph import graph, prototxt
from ecaffe.graph.prototxt import NetFile
from ecaffe.models.fcn import HEADS
from ecaffe.pictures.panels import panels as side_by_side
from ecaffe.runtime import caffemodel
from ecaffe.runtime.caffemodel import Weights
from ecaffe.runtime.weights import fit
from ecaffe.tasks import scores as scoring
from ecaffe.tasks.segment.segmenter import Segmenter, coloured
from ecaffe.tasks.segment.task import Segment
from ecaffe.training import loop
from ecaffe.training.job import Job
from ecaffe.training.run import Run

TASK = Segment()
RECIPE = "distil"
_UNFINISHED = "The experiment has not finished; these are the nets so far."
_NEW_SKIPS = {32: [], 16: ["score_pool4"], 8: ["score_pool3"]}

# The paper's figures: mean IoU on val and on test, and each class's IoU on the 2012 test set.
PAPER_VAL = {
    2011: {
        "FCN-32s": 59.4,
        "FCN-16s": 62.4,
        "FCN-8s": 62.7,
        "dense-32s": 62.4,
        "dense-16s": 64.8,
        "dense-8s": 65.3,
    },
    2012: {"FCN-8s": 61.3, "dense-8s": 66.2, "dpoa-8s": 63.9},
}
PAPER_TEST = {
    2011: {"FCN-8s": 62.7, "dense-8s": 66.7, "dpoa-8s": 65.6},
    2012: {"FCN-8s": 62.2, "dense-8s": 68.4, "dpoa-8s": 66.5},
}
PAPER_CLASSES = {
    "FCN-8s": "- 76.8 34.2 68.9 49.4 60.3 75.3 74.7 77.6 21.4 62.5 46.8 71.8 63.9 76.5 73.9 45.2 72.4 37.4 70.9 55.1",
    "dense-8s": "- 83.0 38.6 74.1 58.6 65.7 83.2 81.5 80.7 29.2 73.9 53.8 74.8 73.0 79.3 78.3 56.3 80.2 46.2 72.7 61.0",
    "dpoa-8s": "- 79.4 35.0 72.4 55.0 65.5 82.3 78.8 79.4 27.1 71.3 53.1 74.3 70.8 77.9 75.9 53.5 79.0 42.9 71.3 59.3",
}


def published_fcn(net: NetFile, weights: Weights) -> tuple[Weights, str]:
    """The weights under the net's names, and their generation. The 2015 files name the layers after
    fc7 differently, in the same order, and give an upsampler a bias, which is added to `net`."""
    if "score_fr" in weights.layers:
        return weights, "the later 'heavy' models"
    stored = list(weights.layers)
    ours = [node.layer for node in graph.resolve(net).nodes if node.weights]
    ours = ours[[layer.name for layer in ours].index("fc7") + 1 :]
    for layer, name in zip(ours, stored[stored.index("fc7") + 1 :] if "fc7" in stored else ()):
        weights.layers[layer.name] = weights.layers.pop(name)
        weights.padded |= {layer.name} if name in weights.padded else set()
        layer.proto.convolution_param.bias_term = len(weights.layers[layer.name]) > 1
    return weights, "the 2015 models"


@dataclass
class Voc:
    given: Experiment
    year: int

    @property
    def engine(self) -> CaffeEngine:
        return CaffeEngine(self.given.precision)

    def _split(self) -> tuple[Segmentations, list[str]]:
        for name in () if self.given.data else (f"voc{self.year}", "sbd"):
            self.given.unpacked(name, "--data")
        sizes = voc.write_split(self.year, self.given.data or self.given.out / "data", self.given.out / "split")
        data = open_segmentations(self.given.out / "split", void=255, progress=self.given.progress)
        same = (
            "as in the paper"
            if sizes == voc.PAPER_SIZES[self.year]
            else "the paper has {:,} and {:,}".format(*voc.PAPER_SIZES[self.year])
        )
        return data, [f"{sizes[0]:,} pictures to train on and {sizes[1]:,} to score; {same}.", *data.notes]

    def _weights_file(self, stride: int) -> Path:
        if not self.given.weights:
            return self.given.fetch(f"fcn-{stride}s", f"downloads/fcn-{stride}s.caffemodel", "--weights")
        found = sorted(
            path
            for pattern in (f"fcn-{stride}s*", f"fcn{stride}s*")
            for path in self.given.weights.glob(f"{pattern}.caffemodel")
        )
        found.sort(key=lambda path: "atonce" in path.name)  # another net, whose skips are scaled
        if not found:
            raise EcaffeError(
                f"{self.given.weights}: it has no fcn-{stride}s*.caffemodel. Give the folder with all three FCN models."
            )
        return found[0]

    def _baseline(self, stride: int) -> Run:
        """The published model as a folder like a run's."""
        model = Run(self.given.out / f"fcn-{stride}s")
        is_at_hand = self.given.weights or (self.given.out / f"downloads/fcn-{stride}s.caffemodel").exists()
        if model.weights.exists() and model.net.exists() and not is_at_hand:
            return model
        net = prototxt.read(self.given.file(f"fcn-{stride}s", "deploy"))
        weights, generation = published_fcn(net, caffemodel.read(path := self._weights_file(stride)))
        if "scale_pool3" in weights.layers or "atonce" in path.name:
            raise EcaffeError(
                f"{path}: the 'at once' model scales its skips, so it is not this FCN-8s. "
                "Put fcn-8s-pascal or fcn8s-heavy-pascal in the folder."
            )
        checked = PixelModel(net, weights)
        net.records["published"] = {"generation": generation, "notes": checked.notes}
        fitted = Weights(fit(checked.runner.nodes, weights).layers)
        if not model.weights.exists():
            caffemodel.write(model.weights, fitted.layers.items())
        elif caffemodel.read(model.weights).digest() != fitted.digest():
            raise EcaffeError(
                f"{self.given.out}: its results are from other weights than {path}. Give those, or another --out."
            )
        if not model.net.exists() or model.net.read_text() != net.text():
            files.write(model.net, net.text())
        return model

    def _trainings(self) -> dict[str, str]:
        """Each run's name, and the folder of its prototxts."""
        runs = {f"dense-{n}s": f"dense-{n}s" for n in HEADS}
        runs |= {f"dense-8s-{RECIPE}": "dense-8s"} if RECIPE not in self.given.without else {}
        return runs | {f"control-{n}s": f"fcn-{n}s" for n in HEADS if "control" not in self.given.without}

    def _solver(self, name: str) -> OwnSolver:
        """A control has the original's net and the dense net's solver."""
        folder = self._trainings()[name]
        own = OwnSolver.read(self.given.file(folder, "solver"))
        own.solver = OwnSolver.read(self.given.file(folder.replace("fcn", "dense"), "solver"), self.given.steps).solver
        return own

    def _train(self, job: Job, name: str, earlier: Run, stride: int, by_recipe: bool = False) -> Run:
        """A new skip's scores start at zero. `by_recipe` takes the default recipe in place of the paper's."""
        own, run, training = self._solver(name), Run(self.given.out / name), None
        if by_recipe:
            original, dense = (prototxt.read(self.given.file(folder, "deploy")) for folder in ("fcn-8s", "dense-8s"))
            training = dense_recipes.training(original, dense, own.net, own.sampling, RECIPE)
            own = replace(own, net=training.train_net)
        start = partial(starts.by_solver, job, run, own, earlier.weights, _NEW_SKIPS[stride], training)
        loop.train_after(earlier, self.engine, job, run, start)
        return run

    def _dpoa(self, dense: Run, name: str) -> Run:
        run = Run(self.given.out / name)
        if _stale(run.net, dense.weights) or not run.weights.exists():
            write_dpoa(dense, self.given.file("fcn-8s", "deploy"), run)
        return run

    def _chain(self, job: Job, kind: str, earlier: Run) -> Iterator[tuple[str, Run]]:
        """Each net starts from the one before."""
        for stride in HEADS:
            earlier = self._train(job, f"{kind}-{stride}s", earlier, stride)
            yield f"{kind}-{stride}s", earlier

    def _trained(self, job: Job, start: Run) -> Iterator[tuple[str, Run]]:
        """Each net, as soon as it is there."""
        yield from self._chain(job, "dense", start)
        yield "dpoa-8s", self._dpoa(Run(self.given.out / "dense-8s"), "dpoa-8s")
        if RECIPE not in self.given.without:
            dense = self._train(job, f"dense-8s-{RECIPE}", Run(self.given.out / "dense-16s"), 8, by_recipe=True)
            yield f"dense-8s-{RECIPE}", dense
            yield f"dpoa-8s-{RECIPE}", self._dpoa(dense, f"dpoa-8s-{RECIPE}")
        if "control" not in self.given.without:
            yield from self._chain(job, "control", start)

    def _segmenter(self, run: Run) -> Segmenter:
        return Segmenter(self.engine.model(TASK, run))

    def _figure(self, models: dict[str, Run], data: Segmentations) -> None:
        if _stale(self.given.out / "figure.png", models["dpoa-8s"].weights):
            picture, truth = data.load(data.val[0])
            results = {name: coloured(self._segmenter(models[name])(picture)) for name in PAPER_TEST[self.year]}
            pictures.write(
                self.given.out / "figure.png",
                side_by_side({"input": picture, "ground truth": coloured(truth)} | results),
            )

    def _test_set(self) -> Path | None:
        stated = self.given.options.get("test_data")
        folder = stated if isinstance(stated, Path) else self.given.data
        root = voc.find_voc(folder, self.year, "test") if folder else None
        if stated and not root:
            raise EcaffeError(
                f"{stated}: it has no ImageSets/Segmentation/test.txt of VOC {self.year}. Give that year's unpacked "
                "test set."
            )
        pairs = voc_layout.pairs(root, voc_layout.ids(root, "test")) if root else []
        if absent := [picture for picture, _ in pairs if not picture.is_file()]:
            raise EcaffeError(f"{root}: {len(absent)} test pictures are missing, such as {absent[0]}. Unpack them all.")
        return root

    def _submissions(self, models: dict[str, Run], root: Path | None) -> str:
        if not root:
            return "No archive for the test server was made: register for VOC's test set, and give it with --test-data."

        def results(name: str, names: list[str]) -> Iterator[tuple[str, masks.Labels]]:
            segmenter = self._segmenter(models[name])
            for done, picture in enumerate(names, 1):
                yield picture, segmenter(pictures.read(voc_layout.pair(root, picture)[0]))
                self.given.progress(f"test set, {name}", done, len(names))

        for name in PAPER_TEST[self.year]:
            if _stale(path := self.given.out / "submissions" / f"{name}.tgz", models[name].weights):
                voc.write_submission(path, self.year, results(name, voc_layout.ids(root, "test")))
        return "The archives for the test server are in submissions/."

    def run(self) -> str:
        scored = 2 * voc.PAPER_SIZES[self.year][1]
        passes: Counter[str] = Counter()
        costs: dict[str, float] = {}
        for name, folder in self._trainings().items():
            count = 3 * self.given.steps_of(folder.replace("fcn", "dense"))
            passes[folder] += count + scored
            costs[name] = count * self.given.flop(folder, TYPICAL_PICTURE)
        self.given.forecast(passes, TYPICAL_PICTURE, memory=8, disk=7 * len(costs))
        for name in self._trainings():
            self._solver(name).sampling  # noqa: B018  a fault in any of the files is found now
        test_set = self._test_set()
        data, notes = self._split()
        models = {f"FCN-{stride}s": self._baseline(stride) for stride in HEADS}
        job = Job(TASK, data, self.given.out / "split", self.given.with_total(costs))
        judge, scores = Judge(self.engine, job, self.given.out / "scores"), {}
        for name, model in itertools.chain(list(models.items()), self._trained(job, models["FCN-32s"])):
            models[name], scores[name] = model, judge.score(name, Contestant(model))[0]
            self.given.say(f"{name}: mean IoU {scores[name].score:.1f}")
            files.write(self.given.out / "tables.md", _tables(self.year, scores, [*notes, _UNFINISHED]))
        published = [prototxt.read(model.net).records["published"] for model in list(models.values())[: len(HEADS)]]
        generations = {record["generation"] for record in published}
        notes += [note for record in published for note in record.get("notes", ())]
        notes += [note for note in data.notes if note not in notes]
        self._figure(models, data)
        steps = ", ".join(f"{models[f'dense-{n}s'].finished_steps:,}" for n in HEADS)
        notes += [
            f"The FCN weights are {' and '.join(sorted(generations))}; the paper's baselines are the 2015 ones.",
            f"The dense nets took {steps} steps. The paper gives no schedule; the default is FCN's own.",
            self._submissions(models, test_set),
        ]
        return _tables(self.year, scores, notes)


def _stale(made: Path, source: Path) -> bool:
    return not made.exists() or made.stat().st_mtime_ns < source.stat().st_mtime_ns


def _tables(year: int, scores: dict[str, scoring.Scores], notes: list[str]) -> str:
    means: list[tuple[str, ...]] = [("net", "ours, val", "the paper's, val", "the paper's, test")]
    means += [
        (name, f"{s.score:.1f}", *(str(paper[year].get(name, "-")) for paper in (PAPER_VAL, PAPER_TEST)))
        for name, s in scores.items()
    ]
    if not scores.keys() >= PAPER_CLASSES.keys():
        return report.markdown_page(f"VOC {year}", notes, {"Mean IoU": means})
    ours = score_tables({f"ours, val: {name}": scores[name] for name in PAPER_CLASSES}, [])["Each class"]
    paper = zip(*([f"the paper's, 2012 test: {name}", *row.split()] for name, row in PAPER_CLASSES.items()))
    classes = [(*left, *right) for left, right in zip(ours, paper)] if year == 2012 else ours
    return report.markdown_page(f"VOC {year}", notes, {"Mean IoU": means, "IoU of each class": classes})
