"""The configs of the verbs on a timm or transformers backbone."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ecaffe.api.configs.options import WithProgress, WithReports, above_zero, option, positional, required, whole
from ecaffe.api.configs.shared import BandOptions, out_argument
from ecaffe.files import AnyPath

_MODEL = "a timm or transformers model: a hub name, such as facebook/dinov2-small, or a folder"


@dataclass(frozen=True)
class FeaturesConfig(WithReports, BandOptions):
    """Compute a backbone's features at every second pixel, and draw them."""

    command = "features"
    example = "ecaffe features photos --model facebook/dinov2-small -o features"

    images: Sequence[AnyPath] = positional("image files, or folders of them", nargs="+")
    model: str = required(_MODEL, "NAME")
    out: AnyPath = out_argument("the folder for each image's NAME.features.npy and NAME.features.jpg")
    _: KW_ONLY
    stride: int = option(2, "the pixels between two feature vectors", "N", check=whole(1, 1024))
    density: int | None = option(
        None, "run the backbone on N x N shifted copies of each image; default: 2", "N", check=whole(1, 64)
    )
    guide: bool = option(True, "upsample bilinearly, and not along the image's edges")
    output: str | None = option(
        None, "the submodule whose output is taken, such as layer3; default: the last feature map", "NAME"
    )
    longest: int | None = option(
        None, "shrink larger images to this many pixels on their longer side", "PIXELS", check=whole()
    )
    dtype: str = option("float16", "the number type of the stored features", choices=("float16", "float32"))
    dry_run: bool = option(False, "say how much disk the features would take, and stop")


@dataclass(frozen=True)
class RefineConfig(WithProgress):
    """Improve a backbone's features with unlabelled images, at no cost in its speed."""

    command = "refine"
    example = "ecaffe refine facebook/dinov2-small --pictures photos -o refined"

    model: str = positional(_MODEL)
    pictures: Sequence[AnyPath] = required("image files, or folders of them; no labels are needed", "DIR", nargs="+")
    out: AnyPath = out_argument("the folder for the refined model; the same command resumes in it", "OUT")
    _: KW_ONLY
    steps: int = option(1500, "the number of training steps", "N", check=whole())
    batch: int = option(6, "the number of crops in each step", "N", check=whole(1, 4096))
    crop: int = option(224, "the side of a training crop", "PIXELS", check=whole(16, 4096))
    rate: float = option(2e-5, "the highest learning rate", "R", check=above_zero)
    seed: int = option(0, "the seed of the random crops", "N", check=whole(0))
