"""The tables of the segmentation experiment, beside the paper's."""

from dataclasses import dataclass, field, replace

from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.training.comparison import bootstrap, report
from ecaffe.training.comparison.tables import score_tables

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
MAIN_NETS = tuple(PAPER_CLASSES)

_COMPARED = [
    *((f"dense-{stride}s", f"{other}-{stride}s") for other in ("FCN", "control") for stride in (32, 16, 8)),
    ("dpoa-8s", "FCN-8s"),
    ("dpoa-8s", "control-8s"),
    ("dense-8s-distil", "dense-8s"),
    ("dpoa-8s-distil", "control-8s"),
]


@dataclass
class Learning:
    """One training. The losses are per labelled pixel, on the same few training images."""

    steps: int
    seconds: float
    loss_before: float
    loss_after: float


@dataclass
class Results:
    title: str
    year: int | None  # None for a set that the paper does not have
    notes: list[str]
    scores: dict[str, Scores] = field(default_factory=dict)
    learning: dict[str, Learning] = field(default_factory=dict)
    _ratios: dict[str, list[Ratios]] = field(default_factory=dict)
    _differences: dict[tuple[str, str], bootstrap.Difference] = field(default_factory=dict)

    def add(self, name: str, scores: Scores, ratios: Ratios) -> None:
        self.scores[name] = replace(scores, interval=bootstrap.interval(ratios))
        self._ratios[name] = [ratios]
        for pair in _COMPARED:
            if name in pair and self.scores.keys() >= set(pair):
                self._differences[pair] = bootstrap.difference(*pair, self._ratios)

    def _means(self) -> report.Table:
        papers = {"the paper's, VOC 2011 val": PAPER_VAL[2011], "the paper's, VOC 2012 val": PAPER_VAL[2012]}
        if self.year:
            papers = {"the paper's, val": PAPER_VAL[self.year], "the paper's, test": PAPER_TEST[self.year]}
        rows = [("net", "ours, val", "95% interval", *papers)]
        for name, scores in self.scores.items():
            low, high = scores.interval
            figures = (str(paper.get(name, "-")) for paper in papers.values())
            rows.append((name, f"{scores.score:.1f}", f"{low:.1f} to {high:.1f}", *figures))
        return rows

    def _classes(self) -> report.Table:
        ours = score_tables({f"ours, val: {name}": self.scores[name] for name in MAIN_NETS}, [])["Each class"]
        if self.year != 2012:
            return ours
        paper = zip(*([f"the paper's, 2012 test: {name}", *row.split()] for name, row in PAPER_CLASSES.items()))
        return [(*left, *right) for left, right in zip(ours, paper)]

    def _training(self) -> report.Table:
        rows = [("net", "steps", "minutes in steps", "training loss before", "training loss after")]
        for name, x in self.learning.items():
            rows.append((name, f"{x.steps:,}", f"{x.seconds / 60:.1f}", f"{x.loss_before:.3f}", f"{x.loss_after:.3f}"))
        return rows

    def page(self, *more_notes: str) -> str:
        tables = {"Mean IoU": self._means()}
        gaps = [self._differences[pair] for pair in _COMPARED if pair in self._differences]
        if gaps:
            tables["Differences"] = score_tables(self.scores, gaps)["Differences"]
        if self.learning:
            tables["Training"] = self._training()
        if self.scores.keys() >= set(MAIN_NETS):
            tables["IoU of each class"] = self._classes()
        return report.markdown_page(self.title, list(dict.fromkeys([*self.notes, *more_notes])), tables)
