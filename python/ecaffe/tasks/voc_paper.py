"""The paper's VOC experiment, from the downloads to its tables. Each stage keeps its result, and is
not run again."""

import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import caffe

from ecaffe import files
from ecaffe.datasets import download, layouts, masks, voc
from ecaffe.datasets.download import Source
from ecaffe.datasets.segmentation import Segmentations, open_segmentations
from ecaffe.errors import EcaffeError
from ecaffe.graph import graph, prototxt
from ecaffe.graph.prototxt import NetFile
from ecaffe.models.fcn import HEADS
from ecaffe.runtime import caffemodel, pictures
from ecaffe.runtime.caffemodel import Weights
from ecaffe.tasks import comparison, report, scoring, segment_training
from ecaffe.tasks.segment_training import Progress
from ecaffe.tasks.segmenter import Segmenter, coloured
from ecaffe.training.run import Run

_VOC = "http://thor.robots.ox.ac.uk/pascal/VOC"
_SBD = "https://www2.eecs.berkeley.edu/Research/Projects/CS/vision/grouping/semantic_contours/benchmark.tgz"
SOURCES = {
    "voc2011": Source(f"{_VOC}/voc2011/VOCtrainval_25-May-2011.tar", "md5:6c3384ef61512963050cb5d687e5bf1e"),
    "voc2012": Source(f"{_VOC}/voc2012/VOCtrainval_11-May-2012.tar", "md5:6cd6e144f989b92b3379bac3b3de84fd"),
    "sbd": Source(_SBD, "md5:82b4d87ceb2ed10f6038a1cba92111cb"),
    # The paper's baselines. No checksum of them is published; they must parse, and fit their nets.
    **{f"fcn-{n}s": Source(f"http://dl.caffe.berkeleyvision.org/fcn-{n}s-pascal.caffemodel") for n in HEADS},
}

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
_FLOPS_PER_THREAD = 2.5e11  # of direct convolution, as the benchmark finds for dense FCN on one Zen 3 core
_TYPICAL_PICTURE = (375, 500)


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
class Experiment:
    year: int
    out: Path
    prototxts: Path
    data: Path | None
    weights: Path | None
    test_data: Path | None
    steps: int | None
    sources: dict[str, Source]
    progress: Progress

    def _file(self, model: str, name: str) -> Path:
        return self.prototxts / model.lower() / f"{name}.prototxt"

    def estimate(self) -> str:
        flop = sum(
            n.flop for n in graph.resolve(prototxt.read(self._file("dense-8s", "deploy")), _TYPICAL_PICTURE).nodes
        )
        steps = sum(self.steps or prototxt.read_solver(self._file(f"dense-{n}s", "solver")).max_iter for n in HEADS)
        seconds = flop / _FLOPS_PER_THREAD / caffe.threads()
        hours = (3 * steps + 4 * voc.PAPER_SIZES[self.year][1]) * seconds / 3600
        return (
            f"Expect about {hours:,.1f} hours on {caffe.threads()} CPU threads "
            f"({steps:,} steps of {3 * seconds:.0f} s, and the "
            "scoring of the paper's val set), 8 GB of memory, and 20 GB of disk. --steps shortens it, and "
            "finished stages are not run again."
        )

    def _fetch(self, name: str, suffix: str, flag: str) -> Path:
        advice = f"Or give your own copy with {flag}, or another address with --sources."
        target = self.out / "downloads" / f"{name}{suffix}"
        return download.fetch(self.sources[name], target, advice, partial(self.progress, f"fetching {name} (MB)"))

    def _split(self) -> tuple[Segmentations, list[str]]:
        for name in () if self.data else (f"voc{self.year}", "sbd"):
            if not (folder := self.out / "data" / name).exists():
                download.unpack(self._fetch(name, ".tar", "--data"), folder)
        sizes = voc.write_split(self.year, self.data or self.out / "data", self.out / "split")
        data = open_segmentations(self.out / "split", void=255, progress=self.progress)
        same = (
            "as in the paper"
            if sizes == voc.PAPER_SIZES[self.year]
            else "the paper has {:,} and {:,}".format(*voc.PAPER_SIZES[self.year])
        )
        return data, [f"{sizes[0]:,} pictures to train on and {sizes[1]:,} to score; {same}.", *data.notes]

    def _weights_file(self, stride: int) -> Path:
        if not self.weights:
            return self._fetch(f"fcn-{stride}s", ".caffemodel", "--weights")
        found = sorted(
            path
            for pattern in (f"fcn-{stride}s*", f"fcn{stride}s*")
            for path in self.weights.glob(f"{pattern}.caffemodel")
        )
        if not found:
            raise EcaffeError(
                f"{self.weights}: it has no fcn-{stride}s*.caffemodel. Give the folder with all three FCN models."
            )
        return found[0]

    def _baseline(self, stride: int) -> Run:
        """The published model as a folder like a run's."""
        model = Run(self.out / f"fcn-{stride}s")
        if not model.weights.exists():
            net = prototxt.read(self._file(f"fcn-{stride}s", "deploy"))
            weights, generation = published_fcn(net, caffemodel.read(self._weights_file(stride)))
            net.records["published"] = {"generation": generation}
            fitted = Segmenter(net, weights).network.weights()
            files.write(model.net, net.text())
            caffemodel.write(model.weights, fitted.items())
        return model

    def _chain(self, data: Segmentations, start: Run) -> dict[str, Run]:
        """Each dense net starts from the one before; a new skip's scores start at zero."""
        runs = {}
        for stride in HEADS:
            run = runs[f"dense-{stride}s"] = Run(self.out / f"dense-{stride}s")
            new = {32: [], 16: ["score_pool4"], 8: ["score_pool3"]}[stride]
            given = segment_training.OwnSolver.read(self._file(f"dense-{stride}s", "solver"), self.steps)
            segment_training.train_solver(data, self.out / "split", run, given, start.weights, new, self.progress)
            start = run
        runs["dpoa-8s"] = Run(self.out / "dpoa-8s")
        if _stale(runs["dpoa-8s"].net, start.weights):
            comparison.copy_back(start, self._file("fcn-8s", "deploy"), runs["dpoa-8s"])
        return runs

    def _score(self, name: str, model: Run, data: Segmentations) -> scoring.Scores:
        if _stale(path := self.out / "scores" / f"{name}.json", model.weights):
            scores = scoring.evaluate(Segmenter.of(model), data, partial(self.progress, f"scoring {name}"))[0]
            files.write(path, json.dumps(asdict(scores)))
        return scoring.Scores(**json.loads(path.read_text()))

    def _figure(self, models: dict[str, Run], data: Segmentations) -> None:
        if _stale(self.out / "figure.png", models["dpoa-8s"].weights):
            picture, truth = data.load(data.val[0])
            results = {name: coloured(Segmenter.of(models[name])(picture)) for name in PAPER_TEST[self.year]}
            pictures.write(
                self.out / "figure.png",
                report.panels({"input": picture, "ground truth": coloured(truth)} | results),
            )

    def _submissions(self, models: dict[str, Run]) -> str:
        folder = self.test_data or self.data
        root = folder and voc.find_voc(folder, self.year, "test")
        if not root:
            if self.test_data:
                raise EcaffeError(
                    f"{self.test_data}: it has no ImageSets/Segmentation/test.txt. Give VOC's unpacked test set."
                )
            return "No archive for the test server was made: register for VOC's test set, and give it with --test-data."

        def results(name: str, names: list[str]) -> Iterator[tuple[str, masks.Labels]]:
            segmenter = Segmenter.of(models[name])
            for done, picture in enumerate(names, 1):
                yield picture, segmenter(pictures.read(layouts.voc_pair(root, picture)[0]))
                self.progress(f"test set, {name}", done, len(names))

        for name in PAPER_TEST[self.year]:
            if _stale(path := self.out / "submissions" / f"{name}.tgz", models[name].weights):
                voc.write_submission(path, self.year, results(name, layouts.voc_ids(root, "test")))
        return "The archives for the test server are in submissions/."

    def run(self, say: Callable[[str], None]) -> str:
        """Returns the tables, which are also written to tables.md."""
        say(self.estimate())
        data, notes = self._split()
        models = {f"FCN-{stride}s": self._baseline(stride) for stride in HEADS}
        scores = {name: self._score(name, model, data) for name, model in models.items()}
        generations = {prototxt.read(model.net).records["published"]["generation"] for model in models.values()}
        for name, model in self._chain(data, models["FCN-32s"]).items():
            models[name], scores[name] = model, self._score(name, model, data)
        self._figure(models, data)
        steps = ", ".join(f"{len(models[f'dense-{n}s'].history()):,}" for n in HEADS)
        notes += [
            f"The FCN weights are {' and '.join(sorted(generations))}; the paper's baselines are the 2015 ones.",
            f"The dense nets took {steps} steps. The paper gives no schedule; the default is FCN's own.",
            self._submissions(models),
        ]
        files.write(self.out / "tables.md", text := _tables(self.year, scores, notes))
        return text


def _stale(made: Path, source: Path) -> bool:
    return not made.exists() or made.stat().st_mtime_ns < source.stat().st_mtime_ns


def _tables(year: int, scores: dict[str, scoring.Scores], notes: list[str]) -> str:
    means: list[tuple[str, ...]] = [("net", "ours, val", "the paper's, val", "the paper's, test")]
    means += [
        (name, f"{s.mean_iou:.1f}", *(str(paper[year].get(name, "-")) for paper in (PAPER_VAL, PAPER_TEST)))
        for name, s in scores.items()
    ]
    ours = comparison.class_table({f"ours, val: {name}": scores[name] for name in PAPER_CLASSES})
    paper = zip(*([f"the paper's, 2012 test: {name}", *row.split()] for name, row in PAPER_CLASSES.items()))
    classes = [(*left, *right) for left, right in zip(ours, paper)] if year == 2012 else ours
    lines = "".join(f"- {note}\n" for note in notes)
    sections = {
        f"# VOC {year}": lines,
        "## Mean IoU": report.markdown(means),
        "## IoU of each class": report.markdown(classes),
    }
    return "\n".join(f"{title}\n\n{body}" for title, body in sections.items())


def read_sources(path: files.AnyPath | None) -> dict[str, Source]:
    """The addresses, with those of a JSON file {name: {"url": ..., "checksum": "md5:..."}} in their place."""
    try:
        given = json.loads(files.decode(files.read_bytes(path, "a JSON file", 2**20))) if path else {}
        if given.keys() <= SOURCES.keys():
            return SOURCES | {name: Source(**fields) for name, fields in given.items()}
    except (ValueError, TypeError, AttributeError):
        pass
    raise EcaffeError(f"{path}: give JSON with a 'url' and a 'checksum' for any of {', '.join(SOURCES)}.")
