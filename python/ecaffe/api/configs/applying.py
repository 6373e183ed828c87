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
_WEIGHTS = "a file, or 'best' for a run's best on its held-out images; default: the run's last"


@dataclass(frozen=True, kw_only=True)
class RunningOptions(FaceOptions, BandOptions):
    title = "running the model"

    output_stride: int | None = option(None, "run the same weights at this density", "N", check=whole())
    tile: int | None = option(None, "for segment: work in tiles of N x N pixels, in bounded memory", "N", check=whole())
    crf: bool = option(False, "for segment: refine the mask with a dense CRF (the extra 'crf')")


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
    task: str | None = option(None, "default: the one that the model records or shows", choices=shared.TASKS)
    budget: int | None = option(
        None, "for a prototxt: the most bytes that packed copies of the weights take", check=whole(0, 2**62)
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
    split: str = option("val", "the images to score", choices=("val", "test", "train"))
    by_number: bool = option(False, "for segment: match the set's classes to the model's by number, and not by name")
    plot: AnyPath | None = option(
        None, "for the confusion matrix; the command's default is in the run folder", "FILE", check=chart_file
    )


@dataclass(frozen=True)
class PredictConfig(WithReports, ModelOptions):
    """Give each image's mask and overlay, class, or age."""

    command = "predict"
    example = "ecaffe predict segment street.jpg --model runs/roads --out masks"

    task: str = shared.task_argument()
    model: AnyPath = required(_MODEL, "RUN|NET")
    images: Any = positional("image files, or folders of them", nargs="+")
    out: AnyPath | None = option(None, "for predictions.csv and .json, and the masks", "DIR", flags=["-o", "--out"])
    _: KW_ONLY
    probabilities: bool = option(False, "for segment: also give each class's probabilities, as .npy files")


@dataclass(frozen=True)
class LocalizeConfig(WithProgress, BoxOptions):
    """Box each image's main object with no training, or score that on a data set."""

    command = "localize"
    example = "ecaffe localize bird.jpg --out boxes"

    images: Any = positional("image files, or folders of them", (), nargs="*")
    out: AnyPath | None = option(None, "for the boxes and overlays, or for the report", "DIR", flags=["-o", "--out"])
    _: KW_ONLY
    dataset: AnyPath | None = option(None, "laid out as CUB-200-2011: score the original and the dense net", "DIR")
    backbone: AnyPath = shared.backbone_option("resnet18")
    weights: AnyPath | None = option(None, f"for the backbone: {shared.WEIGHTS}", "W")
    output_stride: int = option(8, "of the dense net", "N", check=whole())
    precision: str = shared.prediction_precision()


@dataclass(frozen=True)
class InspectDataConfig(WithProgress, LayoutOptions, LabelOptions, BandOptions):
    command = "inspect"

    data: AnyPath = required("describe this data set, and draw data.png", "DIR")
    _: KW_ONLY
    task: str | None = option(None, "of the data set; default: by its layout", choices=shared.TASKS)
    plot: AnyPath | None = option(None, "for a contact sheet of some images and labels", check=chart_file)


@dataclass(frozen=True)
class ForwardConfig(Config):
    net: AnyPath = required("a prototxt")
    weights: AnyPath = required("its caffemodel")
    image: Any = required("a file, a PIL image, or a height x width x RGB array")
