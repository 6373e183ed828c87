"""The verb that loads a model for a program's own use."""

import os
import threading
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from PIL import Image

from ecaffe import images
from ecaffe.api.configs.applying import LoadConfig, RunningOptions
from ecaffe.api.stored_models import ModelRequest, open_model
from ecaffe.api.verbs import verb
from ecaffe.arrays import ImageArray
from ecaffe.errors import EcaffeError, reporting_paths, require_caffe
from ecaffe.files import AnyPath
from ecaffe.tasks.model import TaskPredictor
from ecaffe.tasks.task import Prediction, SomeTask

if TYPE_CHECKING:
    from ecaffe.caffe.inference.predictor import Predictor


class TrainedModel:
    """A trained model that is loaded and checked once, for any number of images. Threads may share it.

    `task` is 'segment', 'classify' or 'age', `classes` has the name of each label, and `notes` holds what its user
    should know.
    """

    def __init__(self, request: ModelRequest, task: SomeTask, predictor: TaskPredictor[Any]) -> None:
        self._task = task
        self._model = predictor.model
        self._predictors = {False: predictor, True: predictor}
        if task.name == "segment":
            self._predictors[True] = task.predictor(self._model, replace(request.use, probabilities=True))
        self._turn = threading.Lock()

        self.task = task.name
        self.notes = self._model.notes
        numbers = [] if task.name == "age" else [str(label) for label in range(self._model.outputs)]
        self.classes = self._model.class_names(task.name) or numbers

    def __repr__(self) -> str:
        return f"TrainedModel({self._model.source!r}, task={self.task!r}, {len(self.classes)} classes)"

    @reporting_paths
    def predict(self, image: AnyPath | ImageArray | Image.Image, *, probabilities: bool = True) -> Prediction:
        """Predict for one image, as `ecaffe predict` does.

        Args:
            image: a file, a PIL image, or a height x width x RGB array.
            probabilities: False leaves a segmenter's out, which take 4 bytes for each pixel and class.

        Example:
            labels = ecaffe.load("runs/roads").predict("street.jpg").labels
        """
        pixels = images.given(image, self._model.pixel_scale)
        with self._turn:
            return self._task.predict(self._predictors[bool(probabilities)], pixels, image)


def _load_prototxt(config: LoadConfig) -> "Predictor":
    if not config.weights:
        raise EcaffeError(f"{config.net}: this is no run folder and no ONNX file. Give a prototxt its weights too.")
    options = list(config.given(RunningOptions))
    if options:
        raise EcaffeError(f"{options[0]} is for a task's model. Say which task the prototxt is for, with task=.")
    require_caffe()
    from ecaffe.api import prediction

    return prediction.load_predictor(config.net, config.weights, config.precision, config.budget)


@verb(LoadConfig)
def load(config: LoadConfig) -> Any:
    """Load a model once, to predict many times.

    A run folder of either engine, or an ONNX file, gives a `TrainedModel`. A prototxt with its weights gives a
    `Predictor` of the net's raw outputs; with `task`, a `TrainedModel` too.

    Example:
        model = ecaffe.load("runs/roads")
        prediction = model.predict("street.jpg")
        print(model.classes[prediction.labels[0, 0]], prediction.probabilities.shape)
    """
    is_a_model = os.path.isdir(config.net) or Path(config.net).suffix.lower() == ".onnx"
    if not is_a_model and not config.task:
        return _load_prototxt(config)
    if config.budget is not None:
        raise EcaffeError("budget is for the raw predictor of a prototxt. Leave it out.")
    request = ModelRequest(config.net, config.weights, config.task, config.precision, config)
    return TrainedModel(request, *open_model(request))
