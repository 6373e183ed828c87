"""The Caffe engine."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ecaffe import files, ranks
from ecaffe.caffe.convert import pretrained
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.runtime import caffemodel, devices
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import fit
from ecaffe.caffe.training import starts
from ecaffe.caffe.training.task_nets import NETS, coarsest_stride
from ecaffe.caffe.training.trainer import CaffeTrainer
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.tasks.model import Model
from ecaffe.tasks.task import SomeTask
from ecaffe.training.engine import Needs, Schedule, Start, Trainer
from ecaffe.training.job import Job
from ecaffe.training.recipe import Recipe
from ecaffe.training.run import Run


def write_dpoa(dense: Run, original: NetFile, out: Run) -> None:
    def write() -> None:
        stored = caffemodel.read(dense.weights)
        fitted = fit(graph.resolve(original).nodes, stored)
        caffemodel.write(out.weights, fitted.layers.items(), stored.preprocessing)
        files.write(out.net, original.text())

    ranks.by_first(write)


class CaffeEngine:
    name = "caffe"

    def __init__(self, precision: str | None = None) -> None:
        """With no `precision`, training on a GPU that has TF32 uses it, and all else is in float32."""
        self.precision = precision or "float32"
        wanted = precision or "tf32"
        self._training_precision = wanted if devices.has_tensor_cores() else "float32"
        self._cannot_train_so = self._training_precision != (precision or self._training_precision)
        self._loaded: dict[tuple[str, str | None], tuple[NetFile, Weights]] = {}

    def device(self) -> str:
        return devices.described()

    def training_device(self) -> str:
        rounded = f"; it trains in {self._training_precision} (--precision)" * (self._training_precision != "float32")
        return self.device() + rounded

    def recipes(self, task: SomeTask) -> tuple[str, ...]:
        return NETS[task.name].recipes

    def load_ahead(self, recipe: Recipe) -> None:
        """Raises the error with which `start` would refuse the backbone."""
        self._loaded[recipe.backbone, recipe.weights] = pretrained.load(recipe.backbone, recipe.weights)

    def _backbone(self, run: Run, recipe: Recipe) -> tuple[NetFile, Weights]:
        """A run keeps the layer names that it began with, which for timm's VGG-16 may be timm's."""
        loaded = self._loaded.pop((recipe.backbone, recipe.weights), None)
        through_timm = False
        if run.is_started:
            with suppress(EcaffeError):  # opening the run says what is wrong with its net
                through_timm = prototxt.read_records(run.net).get("checkpoint", {}).get("naming") == "listed"
        return loaded or pretrained.load(recipe.backbone, recipe.weights, through_timm)

    def start(self, job: Job, run: Run, recipe: Recipe) -> Start:
        if recipe.freeze:
            raise EcaffeError("--freeze runs on PyTorch. Leave out --engine caffe.")
        return starts.by_recipe(job, run, recipe, *self._backbone(run, recipe))

    def needs(self, job: Job, run: Run, recipes: Sequence[Recipe]) -> list[Needs]:
        backbone, weights = self._backbone(run, recipes[0])
        self._loaded[recipes[0].backbone, recipes[0].weights] = backbone, weights
        return [starts.needs_of(job, recipe, backbone, weights) for recipe in recipes]

    def extend(self, run: Run, steps: int) -> None:
        """The user's comments and edits stay."""
        if prototxt.read_solver(run.solver).max_iter < steps:
            text = files.decode(run.solver.read_bytes())
            text, count = re.subn(r"(?m)^([^#\n]*\bmax_iter\s*:\s*)\w+", rf"\g<1>{steps}", text)
            files.write(run.solver, text if count else f"{text}\nmax_iter: {steps}\n")

    def schedule(self, job: Job, run: Run) -> Schedule:
        given = starts.solver_of(run)
        starts.require_room(given, run.train_net)
        solver = given.solver
        interval = solver.test_interval or run.settings().get("test_interval", 0)
        if interval and not job.held_out:
            job.note(
                f"The solver's test_interval is not used, as {run.title} holds no images out for validation. "
                "Start a run with --hold-out 0.1 to validate at that interval."
            )
        return Schedule(solver.max_iter, solver.snapshot, solver.iter_size, validate_every=interval)

    def trainer(self, job: Job, run: Run, schedule: Schedule) -> Trainer:
        if self._cannot_train_so:
            job.note(f"Caffe trains in {self.precision} only on a GPU from Ampere on, so these steps are in float32.")
        return CaffeTrainer(job, run, self._training_precision)

    def model(
        self, task: SomeTask, run: Run, output_stride: int | None = None, weights: AnyPath | None = None
    ) -> Model:
        net, stored = prototxt.read(run.net), caffemodel.read(weights or run.weights)
        if output_stride and output_stride != coarsest_stride(net):
            run.require_whole(run.original)
            original = prototxt.read(run.original) if run.original.exists() else net
            net = NETS[task.name].at_stride(original, output_stride)
        if run.train_net.exists():  # what only the training or another density needs is no surprise
            spare = {x.name for x in prototxt.read(run.train_net).layers} - {x.name for x in net.layers}
            stored.layers = {name: arrays for name, arrays in stored.layers.items() if name not in spare}
        task.require_own(net)
        return NETS[task.name].model(net, stored, self.precision)

    def model_of_file(self, task: SomeTask, path: AnyPath, output_stride: int | None, weights: AnyPath | None) -> Model:
        """From an ONNX file, or from a prototxt and its weights."""
        notes: list[str] = []
        if Path(path).suffix.lower() == ".onnx":
            net, stored, notes = pretrained.convert(str(path))
            stored = pretrained.read_weights(weights) if weights else stored
        elif weights:
            net, stored = prototxt.read(path), pretrained.read_weights(weights)
        else:
            raise EcaffeError(f"{path}: this is no run folder. Give one, an ONNX file, or a prototxt with --weights.")
        task.require_own(net)
        nets = NETS[task.name]
        model = nets.model(nets.at_stride(net, output_stride) if output_stride else net, stored, self.precision)
        model.notes[:0] = notes
        return model

    def stride(self, run: Run) -> int:
        return coarsest_stride(prototxt.read(run.net))

    def copy_back(self, dense: Run, original: Run, out: Run) -> None:
        write_dpoa(dense, prototxt.read(original.net), out)
