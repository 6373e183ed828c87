"""The configs of the verbs that run from start to finish: demo, reproduce, bench and doctor."""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ecaffe.api.configs.options import Config, Say, WithProgress, WithReports, number, option, whole
from ecaffe.api.configs.shared import (
    PRECISIONS,
    BandOptions,
    BoxOptions,
    FaceOptions,
    LabelOptions,
    LayoutOptions,
)
from ecaffe.files import AnyPath

_VGG16 = "VGG-16 as a hub name, a folder, a checkpoint, an import or a caffemodel"
_FCNS = f"{_VGG16}, to train the FCNs from; or a folder with three FCN caffemodels"


@dataclass(frozen=True)
class DemoConfig(WithProgress):
    """On Caffe, make a real net dense, verify it, train it and copy its weights back; on PyTorch, draw features."""

    command = "demo"
    example = "ecaffe demo --out demo"

    out: AnyPath = option("ecaffe-demo", "the folder for the demo's files", "DIR", flags=["-o", "--out"])
    _: KW_ONLY
    steps: int = option(150, "the number of steps for which the original net is trained", "N", check=whole())
    say: Say = print


@dataclass(frozen=True)
class DoctorConfig(Config):
    """Describe the build and the devices, and check our layers on each."""

    command = "doctor"
    example = "ecaffe doctor"


@dataclass(frozen=True, kw_only=True)
class BenchConfig(WithProgress):
    """Time dense nets beside PyTorch, ONNX Runtime and OpenVINO."""

    command = "bench"
    example = "ecaffe bench --only resnet18-dense"

    only: Sequence[str] = option(
        (), "time only this row, such as fcn8s-dense or resnet18-dense-train; may be repeated", "NAME", action="append"
    )
    quick: bool = option(False, "use smaller nets and images, so that it takes under a minute")
    precision: str | None = option(
        None, "the precision of both ecaffe and PyTorch on a GPU; default: tf32", choices=PRECISIONS
    )
    peers: bool = option(True, "time ecaffe alone, without the other libraries")
    tenfold: bool = option(False, "also measure the time and memory for an image of ten times the pixels")


def _without(*rows: str) -> Any:
    about = f"leave out {' or '.join(rows)}, a row that the paper does not have; may be repeated"

    def check(value: Any) -> Any:
        given = [value] if isinstance(value, str) else value
        if set(given) - set(rows):
            raise ValueError(f"there is no row {value!r}; give {' or '.join(rows)}")
        return value

    return option((), about, "|".join(rows), check=check, action="append")


@dataclass(frozen=True, kw_only=True)
class ReproduceConfig(WithReports):
    """Run one of the paper's experiments, from the downloads to its tables."""

    example = "ecaffe reproduce voc2011 --steps 2000"

    data: AnyPath | None = option(None, "your own copy of the data set; default: fetch it", "DIR")
    weights: AnyPath | None = option(None, f"{_VGG16}; default: fetch Oxford's", "W")
    out: AnyPath | None = option(None, "the folder for the runs and tables; default: runs/EXPERIMENT", "DIR")
    prototxt: AnyPath | None = option(
        None, "the folder with this experiment's prototxts; default: the installed ones", "DIR"
    )
    sources: AnyPath | None = option(None, "a JSON file with other addresses and checksums for the downloads", "FILE")


@dataclass(frozen=True, kw_only=True)
class TrainingExperiment(ReproduceConfig):
    steps: int | None = option(
        None, "the number of training steps for each net; default: its solver's max_iter", "N", check=whole()
    )
    hours: float | None = option(
        None,
        "shorten every training so that the whole experiment takes about this many hours",
        "H",
        check=number(lambda hours: hours > 0, "of hours above 0, such as 2 or 0.5"),
    )
    precision: str | None = option(
        None, "the precision of convolutions; default: float32, but a GPU trains in tf32 if it can", choices=PRECISIONS
    )
    without: Collection[str] = _without("control")


@dataclass(frozen=True, kw_only=True)
class _Segmentation(TrainingExperiment):
    without: Collection[str] = _without("control", "distil")
    longest: int | None = option(
        None, "shrink larger images to this many pixels on their longer side", "N", check=whole(32)
    )


@dataclass(frozen=True, kw_only=True)
class VocConfig(_Segmentation, LayoutOptions, LabelOptions, BandOptions):
    """Train and score the paper's segmentation nets on any data set."""

    command = "voc"
    example = "ecaffe reproduce voc --data ~/datasets/voc --weights timm/vgg16.tv_in1k"

    data: AnyPath | None = option(None, "the folder of a segmentation data set", "DIR")
    weights: AnyPath | None = option(None, f"{_FCNS}; default: fetch Oxford's VGG-16", "W")


@dataclass(frozen=True, kw_only=True)
class Voc2011Config(_Segmentation):
    """Reproduce the paper's segmentation results on VOC 2011."""

    command = "voc2011"
    example = "ecaffe reproduce voc2011 --data ~/datasets/voc2011 --weights timm/vgg16.tv_in1k"

    data: AnyPath | None = option(None, "your own copy of VOC and SBD, unpacked below this folder", "DIR")
    weights: AnyPath | None = option(None, f"{_FCNS}; default: fetch the published FCNs", "W")
    test_data: AnyPath | None = option(
        None, "the folder of VOC's test set, from which archives for its test server are made", "DIR"
    )


@dataclass(frozen=True, kw_only=True)
class Voc2012Config(Voc2011Config):
    """Reproduce the paper's segmentation results on VOC 2012."""

    command = "voc2012"
    example = "ecaffe reproduce voc2012 --data ~/datasets/voc2012 --weights timm/vgg16.tv_in1k"


@dataclass(frozen=True, kw_only=True)
class CubConfig(ReproduceConfig, BoxOptions):
    """Reproduce the paper's localization results on CUB-200-2011."""

    command = "cub"
    example = "ecaffe reproduce cub --data ~/datasets/cub --weights timm/vgg16.tv_in1k"

    own_size: bool = option(False, "keep each image's size, which is the default")


@dataclass(frozen=True, kw_only=True)
class IndoorConfig(TrainingExperiment):
    """Reproduce the paper's scene classification results on Indoor-67."""

    command = "indoor"
    example = "ecaffe reproduce indoor --data ~/datasets/indoor --weights timm/vgg16.tv_in1k"

    batch: int | None = option(
        None, "the number of images in each step; default: as in train.prototxt", "N", check=whole()
    )


@dataclass(frozen=True, kw_only=True)
class AgeConfig(IndoorConfig, FaceOptions):
    """Reproduce the paper's age estimation results on ChaLearn 2015."""

    command = "age"
    example = "ecaffe reproduce age --data ~/datasets/age --weights timm/vgg16.tv_in1k"

    data: AnyPath | None = option(None, "your own copy of ChaLearn 2015", "DIR")
    weights: AnyPath | None = option(None, f"{_VGG16}; default: fetch VGG-Face", "W")


EXPERIMENTS = (VocConfig, Voc2011Config, Voc2012Config, CubConfig, IndoorConfig, AgeConfig)
