"""The model that a user names: a run folder of either engine, an ONNX file, or a prototxt with its weights."""

import os

from ecaffe.api.arguments import Say
from ecaffe.api.choosing import engine_named, use_caffe
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.tasks.model import Model
from ecaffe.tasks.task import SomeTask
from ecaffe.training.run import Run


def weights_of(run: Run, weights: AnyPath | None) -> tuple[AnyPath, list[str]]:
    """The run's last weights, its 'best' ones, or a file's; and notes."""
    is_best = weights == "best" and not os.path.isfile("best")
    run.require_whole(run.net)
    if (weights and not is_best) or not run.record_file.exists():
        return run.best if is_best else weights or run.weights, []
    path, written = (run.best, run.written("best")) if is_best else (run.weights, run.written("result"))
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


def stored_model(
    task: SomeTask, named: AnyPath, weights: AnyPath | None, output_stride: int | None, precision: str, say: Say
) -> Model:
    if output_stride is not None and output_stride < 1:
        raise EcaffeError(f"The output stride is {output_stride}. Give 1 or more.")
    run = Run(named)
    if not os.path.lexists(named):
        raise EcaffeError(f"{named}: this is no run folder, and no file. Give one, or a prototxt with --weights.")
    if not run.folder.is_dir():
        use_caffe()
        from ecaffe.caffe.engine import CaffeEngine

        say(f"device: {engine_named('caffe', precision).device()}")
        return CaffeEngine(precision).model_of_file(task, named, output_stride, weights)
    path, notes = weights_of(run, weights)
    engine = engine_named(run.engine, precision)
    say(f"device: {engine.device()}")
    model = engine.model(task, run, output_stride, path)
    model.notes[:0] = notes
    return model
