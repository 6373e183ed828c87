"""The configs of the verbs that apply a trained model, or describe its data."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from ecaffe.api.configs import shared
from ecaffe.api.configs.options import (
    Config,
    WithProgress,
    WithReports,
    chart_file,
    option,
    positional,
    required,
    whole,
)
from ecaffe.api.configs.shared import BandOptions, BoxOptions, FaceOptions, LabelOptions, LayoutOptions, VoidOption
from ecaffe.files import AnyPath

_MODEL = "a run folder, an ONNX file, or a prototxt with its weights"
_WEIGHTS = "a weight file, or 'best' for a run's best weights on its held-out images; default: its last ones"


@dataclass(frozen=True, kw_only=True)
class RunningOptions(FaceOptions, BandOptions):
    title = "running the model"

    output_stride: int | None = option(
        None, "run the same weights with a prediction every N pixels", "N", check=whole()
    )
    tile: int | None = option(
        None, "segment the image in tiles of N x N pixels, which bounds the memory", "N", check=whole()
    )
    crf: bool = option(False, "refine the mask with a dense CRF; this needs the extra 'crf'")


@dataclass(frozen=True, kw_only=True)
class ModelOptions(RunningOptions):
    weights: AnyPath | None = option(None, _WEIGHTS, "W")
    precision: str = shared.prediction_precision()


@dataclass(frozen=True)
class LoadConfig(RunningOptions):
    net: AnyPath = required(_MODEL)
    weights: AnyPath | None = option(None, _WEIGHTS)
    precision: str = shared.prediction_precision()
    _: KW_ONLY
    task: str | None = option(
        None, "the model's task; default: the one that it records, or that its outputs show", choices=shared.TASKS
    )
    budget: int | None = option(
        None, "the most bytes that a prototxt's predictor spends on packed copies of its weights", check=whole(0, 2**62)
    )


@dataclass(frozen=True)
class EvaluateConfig(WithReports, LayoutOptions, VoidOption, ModelOptions):
    """Score a trained model on a data set's val or test images."""

    command = "evaluate"
    example = "ecaffe evaluate segment --model runs/roads --data roads"

    task: str = shared.task_argument()
    model: AnyPath = required(_MODEL, "RUN|NET")
    data: AnyPath = shared.data_argument()
    _: KW_ONLY
    split: str = option("val", "the split of the data set to score", choices=("val", "test", "train"))
    by_number: bool = option(False, "match a data set's classes to the model's by their numbers, and not by name")
    plot: AnyPath | None = option(
        None, "where to draw the confusion matrix; the command's default is the run folder", "FILE", check=chart_file
    )


@dataclass(frozen=True)
class PredictConfig(WithReports, ModelOptions):
    """Predict a mask, a class or an age for each image."""

    command = "predict"
    example = "ecaffe predict segment street.jpg --model runs/roads --out masks"

    task: str = shared.task_argument()
    model: AnyPath = required(_MODEL, "RUN|NET")
    images: Any = positional("image files, or folders of them", nargs="+")
    out: AnyPath | None = option(
        None, "the folder for the masks, predictions.csv and predictions.json", "DIR", flags=["-o", "--out"]
    )
    _: KW_ONLY
    probabilities: bool = option(False, "also write each class's probability at every pixel, as .npy files")


@dataclass(frozen=True)
class LocalizeConfig(WithProgress, BoxOptions):
    """Find the box of each image's main object with no training, or score such boxes on a data set."""

    command = "localize"
    example = "ecaffe localize bird.jpg --out boxes"

    images: Any = positional("image files, or folders of them", (), nargs="*")
    out: AnyPath | None = option(
        None, "the folder for the boxes and overlays, or for the report", "DIR", flags=["-o", "--out"]
    )
    _: KW_ONLY
    dataset: AnyPath | None = option(
        None, "score the original and the dense net on this data set, which is laid out as CUB-200-2011", "DIR"
    )
    backbone: AnyPath = shared.backbone_option("resnet18")
    weights: AnyPath | None = option(None, f"the backbone's weights: {shared.WEIGHTS}", "W")
    output_stride: int = option(8, "the pixels between two of the dense net's predictions", "N", check=whole())
    precision: str = shared.prediction_precision()


@dataclass(frozen=True)
class InspectDataConfig(WithProgress, LayoutOptions, LabelOptions, BandOptions):
    command = "inspect"

    data: AnyPath = required("describe this data set, and draw some of its images into data.png", "DIR")
    _: KW_ONLY
    task: str | None = option(
        None, "the data set's task; default: the one that its layout suggests", choices=shared.TASKS
    )
    plot: AnyPath | None = option(None, "where to draw some of the images beside their labels", check=chart_file)


@dataclass(frozen=True)
class ForwardConfig(Config):
    net: AnyPath = required("a prototxt")
    weights: AnyPath = required("the net's weights, as a caffemodel")
    image: Any = required("a file, a PIL image, or a height x width x RGB array")
