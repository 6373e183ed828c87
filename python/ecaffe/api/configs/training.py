"""The configs of train and compare."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ecaffe.api.configs import shared
from ecaffe.api.configs.options import Config, WithReports, above_zero, number, option, whole
from ecaffe.api.configs.shared import BandOptions, FaceOptions, LabelOptions, LayoutOptions, Names
from ecaffe.files import AnyPath

_RECIPES = "for segment, distil (Caffe's default), phases (PyTorch's) or paper"


def _head_stride(value: Any) -> int:
    stride = str(value).removesuffix("s")
    if stride not in ("32", "16", "8"):
        raise ValueError(f"{value!r} is no head; give 32s, 16s or 8s")
    return int(stride)


@dataclass(frozen=True, kw_only=True)
class NetOptions(Config):
    """With those of `LearningOptions`, they are what a user's own solver and net say for themselves."""

    title = "the net"

    backbone: AnyPath | None = shared.backbone_option(None)
    head: int | None = option(
        None,
        "the segmentation head; 16s and 8s add FCN's skip connections; default: 32s",
        "32s|16s|8s",
        check=_head_stride,
    )


@dataclass(frozen=True, kw_only=True)
class StartOptions(Config):
    title = "the net"

    weights: AnyPath | None = option(None, f"the weights to start from: {shared.WEIGHTS}", "W")
    new: Names = shared.new_option()
    engine: str | None = option(
        None, "the library that trains; default: Caffe, if it can take the backbone", choices=("caffe", "torch")
    )


@dataclass(frozen=True, kw_only=True)
class LengthOptions(Config):
    title = "how long it trains"

    steps: int | None = option(
        None,
        "the number of training steps; default: 1000 for segment (600 with --freeze), else 300. With more, a finished "
        "run trains on",
        "N",
        check=whole(),
    )
    epochs: float | None = option(
        None, "the number of passes over the training set; replaces --steps", "N", check=above_zero
    )
    hold_out: float | None = option(
        None,
        "the share of the training images that validate and choose the best weights; default: 0.1 for train, and 0 "
        "for compare and --solver",
        "SHARE",
        check=number(lambda share: 0 <= share < 1, "from 0 to below 1"),
    )
    validate_every: int | None = option(
        None, "the steps between two validations; default: a tenth of the run", "STEPS", check=whole()
    )
    precision: str | None = option(
        None,
        "the precision of training; default: float32, but on a GPU tf32 for Caffe and mixed bfloat16 for PyTorch",
        choices=shared.PRECISIONS,
    )


@dataclass(frozen=True, kw_only=True)
class LearningOptions(Config):
    title = "how it learns"

    batch: int | None = option(
        None, "the number of crops in a step of each process; default: 4 for segment, else 8", "N", check=whole()
    )
    crop: int | None = option(
        None, "the side of a training crop in pixels; default: 256 for segment, else 224", "N", check=whole()
    )
    rate: float | None = option(
        None, "the learning rate; default: 1e-4, or 1e-5 for a transformer; 0.01 with --freeze", "R", check=above_zero
    )
    optimizer: str | None = option(None, "the optimizer; default: adam", choices=("adam", "adamw"))
    decay: float | None = option(
        None, "the weight decay; default: 0, or 0.01 for adamw", "D", check=number(lambda x: x >= 0, "of 0 or more")
    )
    schedule: str | None = option(None, "how the learning rate falls; default: poly", choices=("poly", "cosine"))
    loss: str | None = option(
        None, "the loss of a segmenter; default: ce, the cross entropy", choices=("ce", "dice", "ce+dice")
    )
    class_weights: str | Sequence[float] | None = option(
        None,
        "weigh the classes in the loss: by their pixel counts, by a number for each, or by name",
        "counts|W,W|NAME=W",
    )
    colour: float | None = option(
        None,
        "change brightness, contrast, saturation and hue at random, by up to S; with no value, 0.3",
        "S",
        check=number(lambda strength: 0 <= strength <= 1, "from 0 to 1"),
        flags=["--color", "--colour"],
        nargs="?",
        const=0.3,
    )
    rotate: float | None = option(
        None,
        "rotate each crop at random, by up to this angle",
        "DEGREES",
        check=number(lambda degrees: 0 <= degrees <= 180, "from 0 to 180"),
    )
    flip: bool = option(True, "never mirror a crop; that is the default too if a class is called left or right")
    seed: int | None = option(
        None, "the seed of the new weights and the batches; default: 0", "N", check=whole(0, 2**63)
    )


@dataclass(frozen=True)
class SupervisedConfig(
    WithReports,
    FaceOptions,
    LayoutOptions,
    LabelOptions,
    BandOptions,
    LearningOptions,
    LengthOptions,
    StartOptions,
    NetOptions,
):
    task: str = shared.task_argument()
    data: AnyPath = shared.data_argument()
    out: AnyPath = shared.out_argument("the run folder; the same command resumes in it")


@dataclass(frozen=True)
class TrainConfig(SupervisedConfig):
    """Train a net in a run folder; the same command resumes it."""

    command = "train"
    example = "ecaffe train segment --data roads --backbone facebook/dinov2-small --freeze --out runs/roads"

    _: KW_ONLY
    freeze: bool = option(False, "keep the backbone as it is, and train only a small head on its features")
    longest: int | None = option(
        None,
        "with --freeze, shrink larger images to this many pixels on their longer side; default: 1024",
        "PIXELS",
        check=whole(),
    )
    output_stride: int | None = option(None, "train the dense net that predicts every N pixels", "N", check=whole())
    recipe: str | None = option(None, f"the dense net's loss: {_RECIPES}", "NAME")
    solver: AnyPath | None = option(None, "train with this solver and its net, as they are written", "FILE")


@dataclass(frozen=True)
class CompareConfig(SupervisedConfig):
    """Find out what density gains on your data: train a dense net beside a control, and write a report."""

    command = "compare"
    example = "ecaffe compare segment --data roads --out runs/compare"

    _: KW_ONLY
    output_stride: int = option(8, "the pixels between two of the dense net's predictions", "N", check=whole())
    recipe: Names = option((), f"train a dense net with each of these losses: {_RECIPES}", "A,B")
    seeds: int = option(1, "repeat every training with this many seeds", "N", check=whole(1, 100))
    same_time: bool = option(False, "add a control that trains for as long as the dense net does")
    extra_steps: int | None = option(
        None, "the further steps of the control and the dense net; default: two fifths of --steps", "N", check=whole()
    )
