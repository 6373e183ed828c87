"""The model that a user names: a run folder of either engine, an ONNX file, or a prototxt with its weights."""

import os
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ecaffe import files
from ecaffe.api.arguments import bands_of
from ecaffe.api.choosing import engine_named, requested_threads, task_named, use_caffe
from ecaffe.api.configs.applying import RunningOptions
from ecaffe.api.configs.options import Say, silently
from ecaffe.errors import EcaffeError, needing_extra
from ecaffe.files import AnyPath
from ecaffe.tasks.model import Model, TaskPredictor
from ecaffe.tasks.task import SomeTask, Use
from ecaffe.training.run import Run


@dataclass(frozen=True)
class ModelRequest:
    path: AnyPath
    weights: AnyPath | None
    task: str | None  # None for the one that the model records or shows
    precision: str
    options: RunningOptions
    probabilities: bool = False
    say: Say = silently

    @property
    def use(self) -> Use:
        options = self.options
        return Use(options.tile, options.crf, self.probabilities, options.aligned, options.mtcnn)

    def task_named(self, name: str) -> SomeTask:
        return task_named(name, **vars(self.use))


def weights_of(run: Run, weights: AnyPath | None) -> tuple[AnyPath, list[str]]:
    """Return the file of the run's last weights, of its 'best' ones, or the given file; and notes."""
    if not run.net.exists() and (run.folder / "config.json").exists():
        raise EcaffeError(f"{run.folder}: it holds a backbone with no head. Train one, with this folder as --backbone.")
    is_best = weights == "best" and not os.path.isfile("best")
    run.require_whole(run.net)
    if weights and not is_best:
        return weights, []
    path = run.best if is_best else run.weights
    if not run.record_file.exists():
        return path, []

    written = run.written("best" if is_best else "result")
    if path not in written or not path.exists():
        if is_best:
            raise EcaffeError(f"{run.folder}: it has no best weights. A run keeps them if it has a --hold-out.")
        raise EcaffeError(
            f"{run.folder}: this run has not finished, or its weights are gone. Run its training command again, or "
            "give other weights with --weights."
        )
    if run.damaged({path: written[path]}):
        return path, [f"{path} is not the file that this run wrote: it has been replaced, or is damaged."]
    return path, []


def _of_run(request: ModelRequest) -> tuple[SomeTask, Model]:
    run = Run(request.path)
    weights, notes = weights_of(run, request.weights)
    engine = engine_named(run.engine, request.precision)
    request.say(f"device: {engine.device()}")
    task = request.task_named(request.task or engine.task_of(run))
    model = engine.model(task, run, request.options.output_stride, weights)
    model.notes[:0] = notes
    return task, model


def _of_pytorch_export(request: ModelRequest) -> tuple[SomeTask, Model] | None:
    """What the PyTorch engine has exported runs on ONNX Runtime, as it may be a transformer."""
    if Path(request.path).suffix.lower() != ".onnx" or request.weights or request.options.output_stride:
        return None
    with needing_extra("export", "Reading ONNX"):
        from ecaffe.tasks import onnx_model
    model = onnx_model.load(request.path, requested_threads())
    if model is None:
        return None
    request.say("device: cpu; ONNX Runtime")
    task = request.task_named(request.task or model.task)
    task.require_own(model)
    return task, model


def _of_file(request: ModelRequest) -> tuple[SomeTask, Model]:
    use_caffe()
    from ecaffe.caffe.engine import CaffeEngine, read_model, task_of

    engine = CaffeEngine(request.precision)
    request.say(f"device: {engine.device()}")
    net, weights, notes = read_model(request.path, request.weights)
    task = request.task_named(request.task or task_of(net))
    model = engine.model_of_net(task, net, weights, request.options.output_stride)
    model.notes[:0] = notes
    return task, model


def fingerprint(request: ModelRequest, model: Model) -> str | None:
    """Return a digest of all that a prediction depends on but its image; None if the weights are in no one file."""
    paths = [request.path, request.weights]
    if os.path.isdir(request.path):
        run = Run(request.path)
        paths = [run.net, weights_of(run, request.weights)[0]]
    given = [Path(path) for path in paths if path]
    if not all(map(os.path.isfile, given)):
        return None
    options = request.use, request.options.output_stride, request.precision, model.records, model.pixel_scale
    return files.digest(f"{version('ecaffe')} {options} {[files.content_digest(path).hex() for path in given]}")


def open_model(request: ModelRequest) -> tuple[SomeTask, TaskPredictor[Any]]:
    """Load a model and check it, once."""
    if request.task:
        request.task_named(request.task)  # another task's option is refused before anything is loaded
    if not os.path.lexists(request.path):
        raise EcaffeError(
            f"{request.path}: this is no run folder, and no file. Give one, or a prototxt with --weights."
        )
    if os.path.isdir(request.path):
        task, model = _of_run(request)
    else:
        task, model = _of_pytorch_export(request) or _of_file(request)
    bands = bands_of(request.options)
    if bands:
        model.pixel_scale = replace(model.pixel_scale, bands=bands)
    return task, task.predictor(model, request.use)
