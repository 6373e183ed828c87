"""The options that several verbs have."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from ecaffe.api.configs.options import (
    Config,
    band_numbers,
    count_or_file,
    height_and_width,
    option,
    positional,
    required,
)
from ecaffe.files import AnyPath
from ecaffe.geometry import Size

Names = str | Collection[str]  # as a list, or parted by commas

TASKS = ("segment", "classify", "age")
PRECISIONS = ("float32", "tf32", "bfloat16")
WEIGHTS = "a caffemodel, a checkpoint, a hub name or a folder"


def task_argument() -> Any:
    return positional(
        "what is predicted: a label for each pixel, a class for the image, or a face's age", choices=TASKS
    )


def data_argument() -> Any:
    return required("a data set's folder; 'ecaffe inspect --data DIR' shows how it is read", "DIR")


def out_argument(help: str, metavar: str = "DIR") -> Any:
    return required(help, metavar, flags=["-o", "--out"])


def size_option(help: str) -> Any:
    return option(None, help, "HxW", check=height_and_width)


def new_option() -> Any:
    return option((), "layers that start afresh, because the weights do not cover them", "A,B")


def prediction_precision() -> Any:
    return option(
        "float32",
        "the precision of convolutions; tf32 needs a GPU, and bfloat16 a GPU, AMX or AVX-512 BF16",
        choices=PRECISIONS,
    )


def backbone_option(default: str | None) -> Any:
    kinds = "the pretrained model: resnet18, resnet50, vgg16, a hub name, a model file or a folder"
    return option(default, kinds if default else f"{kinds}; default: resnet18", "NAME")


@dataclass(frozen=True, kw_only=True)
class BandOptions(Config):
    title = "reading the images"

    bands: Sequence[int] | str = option(
        (), "the channels of the images to use, counted from 1; default: all", "A,B,C", check=band_numbers
    )


@dataclass(frozen=True, kw_only=True)
class LayoutOptions(Config):
    title = "the layout of a segmentation set, if ecaffe cannot tell it"

    layout: str | None = option(
        None,
        "how the files are arranged: folders, per-class, lists, voc, sbd, coco, yolo, cityscapes, nnunet, mvtec, "
        "pets, roboflow, supervisely, labelme or cvat",
        "NAME",
    )
    picture_folder: AnyPath | None = option(None, "the images' folder, in the set or in each split", "DIR")
    mask_folder: AnyPath | None = option(None, "the masks' folder, in the set or in each split", "DIR")
    mask_ending: str | None = option(None, "what a mask's name has after its image's, such as _lab", "TEXT")


@dataclass(frozen=True, kw_only=True)
class VoidOption(Config):
    title = "the labels of a segmentation set"

    void: int | None = option(
        None, "the label that is ignored in training and scoring; default: 255", "LABEL", type=int
    )


@dataclass(frozen=True, kw_only=True)
class LabelOptions(VoidOption):
    classes: int | AnyPath | None = option(
        None,
        "the number of classes, or a file of their names; default: the set's own file, or what the masks hold",
        "N|FILE",
        check=count_or_file,
    )


@dataclass(frozen=True, kw_only=True)
class FaceOptions(Config):
    title = "finding faces, for the task age"

    aligned: bool = option(False, "the images are faces that are cut out and aligned already")
    mtcnn: AnyPath | None = option(
        None, "where the face detector's det1 to det3.caffemodel are; default: fetch them", "DIR|URL|none"
    )


@dataclass(frozen=True, kw_only=True)
class BoxOptions(Config):
    title = "finding the box"

    size: Size | None = size_option("resize every image to this; default: its own size")
    component: Literal["largest", "all"] = option(
        "largest", "which connected parts of the object's mask the box encloses", choices=("largest", "all")
    )
