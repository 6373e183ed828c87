"""Segmentation as in the paper: the three FCNs, the chain of dense nets from them, dpoa, and a control."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from ecaffe import files, images
from ecaffe.caffe.convert import pretrained
from ecaffe.caffe.engine import CaffeEngine, write_dpoa
from ecaffe.caffe.graph import prototxt
from ecaffe.caffe.nets.fcn import HEADS
from ecaffe.caffe.training import dense_recipes, solver_training
from ecaffe.caffe.training.own_solver import OwnSolver
from ecaffe.datasets import voc
from ecaffe.datasets.labelled_pixels import Segmentations
from ecaffe.errors import EcaffeError
from ecaffe.images.panels import panels as side_by_side
from ecaffe.paper.experiment import Experiment
from ecaffe.paper.plan import Rehearsal, Scoring, StepPlan, Training, require_same_options
from ecaffe.paper.voc import baselines, losses, stages, submissions
from ecaffe.paper.voc import classifier as voc_classifier
from ecaffe.paper.voc.stages import FcnStage
from ecaffe.paper.voc.tables import MAIN_NETS, Results
from ecaffe.tasks.segment.results import coloured
from ecaffe.tasks.segment.segmenter import Segmenter
from ecaffe.tasks.segment.task import Segment
from ecaffe.tasks.task import Source
from ecaffe.training import loop
from ecaffe.training.comparison.judge import Contestant, Judge
from ecaffe.training.job import Job
from ecaffe.training.run import Run

TASK = Segment()
_UNFINISHED = "The experiment has not finished; these are the nets so far."
_HOW_TO_READ = (
    "The intervals resample the scored images, and do not cover the luck of a training run. A training loss is per "
    f"labelled pixel, on the same training images for every net (up to {losses.IMAGES})."
)


def _is_stale(made: Path, source: Path) -> bool:
    return not made.exists() or made.stat().st_mtime_ns < source.stat().st_mtime_ns


def _open(given: Experiment, source: Source) -> Job:
    """The chain's first training is FCN-32s, unless the FCNs were given."""
    first = Run(given.out / "fcn-32s")
    if not first.is_started:
        first = Run(given.out / "dense-32s")
    return Job.open(TASK, source, first, given.progress)


def _papers_split(given: Experiment, year: int) -> tuple[Job, str]:
    for name in () if given.data else (f"voc{year}", "sbd"):
        given.unpacked(name, "--data")
    folder = given.out / "split"
    sizes = voc.write_split(year, given.data or given.out / "data", folder)
    papers = voc.PAPER_SIZES[year]
    same = "as in the paper" if sizes == papers else "the paper has {:,} and {:,}".format(*papers)
    job = _open(given, Source(folder, void=255))
    return job, f"{sizes[0]:,} images to train on and {sizes[1]:,} to score; {same}."


def _own_split(given: Experiment) -> tuple[Job, str]:
    if not given.data:
        raise EcaffeError("Name a segmentation set with --data; or run voc2011 or voc2012, which fetch the paper's.")
    job = _open(given, given.options["source"])
    counts = f"{len(job.data.train):,} images to train on and {len(job.data.val):,} to score."
    return job, f"{counts} This is not the paper's data."


def _classifier(given: Experiment, year: int | None) -> Path | None:
    """What the FCNs are trained from; None if they are trained already."""
    if not given.weights:
        return None if year else given.vgg16()
    has_fcns = given.weights.is_dir() and any(baselines.files_in(given.weights, stride) for stride in HEADS)
    return None if has_fcns else given.weights


def _constant_guess(data: Segmentations) -> str:
    label = int(np.argmax(data.summary.shares))
    scores = TASK.score(lambda image: np.full(image.shape[:2], label), data, lambda *_: None)[0]
    return f"Predicting '{data.classes[label]}' everywhere scores {scores.score:.1f}."


class _Chain:
    """Makes the nets, each in its folder of the experiment."""

    def __init__(self, given: Experiment, job: Job, classifier: Path | None) -> None:
        self._given = given
        self._job = job
        self._classifier = classifier
        self.data = cast(Segmentations, job.data)
        self.engine = CaffeEngine(given.precision)
        self._stages = stages.stages(classifier is not None, given.without)
        self._solvers: dict[FcnStage, OwnSolver] = {}

    def run_of(self, name: str) -> Run:
        return Run(self._given.out / name.lower())

    def segmenter(self, name: str) -> Segmenter:
        return Segmenter(self.engine.model(TASK, self.run_of(name)))

    def _scorings(self) -> list[Scoring]:
        val = len(self.data.val)
        measured = min(losses.IMAGES, len(self.data.train))
        untrained = 0 if self._classifier else len(HEADS)
        dpoas = sum(stage.net == "dense-8s" for stage in self._stages)
        scorings = [Scoring("original", val)] * (untrained + dpoas)
        if self._classifier:
            scorings.append(Scoring("original", min(voc_classifier.PROBED_IMAGES, len(self.data.train))))
        for stage in self._stages:
            scorings += [Scoring(stage.kind, val), Scoring(stage.kind, measured), Scoring(stage.kind, measured)]
        return [*scorings, Scoring("original", 1), Scoring("original", 1), Scoring("dense", 1)]  # the figure

    def prepare(self) -> None:
        """Read and check every file, and settle the schedule."""
        given = self._given
        scales = None
        require_same_options(given)
        if self._classifier:
            scales = voc_classifier.measured_scales(given, pretrained.read_weights(self._classifier), self.data)
            first_weights = self._classifier
            new = [stages.SCORE_LAYERS[32]]
        else:
            published = [baselines.baseline(given, stride, len(self.data.classes)) for stride in HEADS]
            first_weights = published[0].weights
            new = []
        solver_for = partial(stages.solver_for, given, data=self.data, scales=scales)
        self._solvers = {stage: solver_for(stage) for stage in self._stages}
        rehearsals = {x.kind: Rehearsal(solver_for(x), first_weights, new) for x in stages.REHEARSED}
        trainings = {stage.name.lower(): Training(stage.kind, own) for stage, own in self._solvers.items()}
        plan = StepPlan(given, self._job, trainings, self._scorings())
        plan.schedule(rehearsals)
        plan.announce()
        self._job.progress = plan.progress()

    def _train(self, stage: FcnStage) -> None:
        own = self._solvers[stage]
        run = self.run_of(stage.name)
        training = None
        if stage.recipe != "paper":
            original = stages.deploy_net(self._given, stage.net.replace("dense", "fcn"), self.data)
            dense = stages.deploy_net(self._given, stage.net, self.data)
            training = dense_recipes.training(original, dense, own.net, own.sampling, stage.recipe)
            own = replace(own, net=training.train_net)
        method = partial(solver_training.method, self._job, run, own, new=stage.new, precision=self._given.precision)
        if stage.after:
            earlier = self.run_of(stage.after)
            loop.train_after(earlier, partial(method, earlier.weights, dense=training), run)
        elif self._classifier:
            weights = voc_classifier.with_scores(self._given, pretrained.read_weights(self._classifier), self.data, run)
            loop.train(method(weights), run)

    def _copy_back(self, dense: Run, dpoa: Run) -> None:
        if _is_stale(dpoa.net, dense.weights) or not dpoa.weights.exists():
            original = stages.deploy_net(self._given, "fcn-8s", self.data)
            records = prototxt.read_records(dense.net)
            original.records = {name: record for name, record in records.items() if name != "second_head"}
            write_dpoa(dense, original, dpoa)

    def nets(self) -> Iterator[str]:
        """Each net's name, as soon as its folder is whole."""
        if not self._classifier:
            yield from (f"FCN-{stride}s" for stride in HEADS)
        for stage in self._stages:
            self._train(stage)
            yield stage.name
            if stage.net == "dense-8s":
                name = stage.name.replace("dense", "dpoa")
                self._copy_back(self.run_of(stage.name), self.run_of(name))
                yield name


def _draw_figure(chain: _Chain, path: Path) -> None:
    if _is_stale(path, chain.run_of("dpoa-8s").weights):
        image, labels = chain.data.load(chain.data.val[0])
        predictions = {name: coloured(chain.segmenter(name)(image)) for name in MAIN_NETS}
        images.write(path, side_by_side({"input": image, "ground truth": coloured(labels)} | predictions))


def _submit(given: Experiment, chain: _Chain, year: int, test_set: Path | None) -> str:
    if not test_set:
        return "No archive for the test server was made: register for VOC's test set, and give it with --test-data."
    for name in MAIN_NETS:
        path = given.out / "submissions" / f"{name}.tgz"
        if _is_stale(path, chain.run_of(name).weights):
            submissions.write(given, path, year, test_set, chain.segmenter(name))
    return "The archives for the test server are in submissions/."


def _notes_on_weights(given: Experiment, chain: _Chain, classifier: Path | None) -> list[str]:
    if classifier:
        notes = [f"The FCNs are trained here from a classifier: {given.origin(classifier, 'vgg16')}."]
    else:
        names = [f"FCN-{stride}s" for stride in HEADS]
        notes = [note for name in names for note in baselines.notes_on(chain.run_of(name), name)]
    return [*notes, "The paper's baselines are the FCN models that were published in 2015."]


def run(given: Experiment, year: int | None) -> str:
    """On the paper's split of that year; with no year, on any set."""
    test_set = submissions.find_test_set(given, year) if year else None
    job, counts = _papers_split(given, year) if year else _own_split(given)
    classifier = _classifier(given, year)
    chain = _Chain(given, job, classifier)
    chain.prepare()
    notes = [counts, *_notes_on_weights(given, chain, classifier), _constant_guess(chain.data), _HOW_TO_READ]
    if longest := given.options.get("longest"):
        notes.insert(1, f"The nets see images of at most {longest} pixels a side, and are scored on the full masks.")
    results = Results(f"VOC {year}" if year else f"Segmentation on {files.real(job.folder).name}", year, notes)
    judge = Judge(chain.engine, job, given.out / "scores")
    for name in chain.nets():
        net = chain.run_of(name)
        results.add(name, *judge.score(name, Contestant(net)))
        if net.is_started:
            results.learning[name] = losses.learning_of(net, chain.data, given.out / "scores")
        given.say(f"{name}: mean IoU {results.scores[name].score:.1f}")
        files.write(given.out / "tables.md", results.page(_UNFINISHED))
    _draw_figure(chain, given.out / "figure.png")
    if year:
        results.notes.append(_submit(given, chain, year, test_set))
    return results.page(*job.data.notes)
