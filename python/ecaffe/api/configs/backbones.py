"""The configs of the verbs on a timm or transformers backbone."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ecaffe.api.configs.options import WithProgress, WithReports, above_zero, option, positional, required, whole
from ecaffe.api.configs.shared import BandOptions, out_argument
from ecaffe.files import AnyPath

_MODEL = "a timm or transformers model: a hub name, such as facebook/dinov2-small, or a folder"


@dataclass(frozen=True)
class FeaturesConfig(WithReports, BandOptions):
    """Write a backbone's features at every second pixel, and an image of them."""

    command = "features"
    example = "ecaffe features photos --model facebook/dinov2-small -o features"

    images: Sequence[AnyPath] = positional("image files, or folders of them", nargs="+")
    model: str = required(_MODEL, "NAME")
    out: AnyPath = out_argument("gets NAME.features.npy and NAME.features.jpg for each image")
    _: KW_ONLY
    stride: int = option(2, "of the features", "N", check=whole(1, 1024))
    density: int | None = option(None, "run N x N shifted images; default: 2", "N", check=whole(1, 64))
    guide: bool = option(True, "upsample bilinearly, and not along the image's edges")
    output: str | None = option(None, "a submodule, such as layer3; default: the last feature map", "NAME")
    longest: int | None = option(None, "shrink an image whose longer side is more", "PIXELS", check=whole())
    dtype: str = option("float16", "of the stored features", choices=("float16", "float32"))
    dry_run: bool = option(False, "only say how much disk it would take")


@dataclass(frozen=True)
class RefineConfig(WithProgress):
    """Improve a backbone's features with unlabelled images, at no cost in its speed."""

    command = "refine"
    example = "ecaffe refine facebook/dinov2-small --pictures photos -o refined"

    model: str = positional(_MODEL)
    pictures: Sequence[AnyPath] = required("image files, or folders of them; no labels are needed", "DIR", nargs="+")
    out: AnyPath = out_argument("a new folder, or a stopped run's", "OUT")
    _: KW_ONLY
    steps: int = option(1500, "of AdamW", "N", check=whole())
    batch: int = option(6, "crops in a step", "N", check=whole(1, 4096))
    crop: int = option(224, "a crop's side", "PIXELS", check=whole(16, 4096))
    rate: float = option(2e-5, "the highest learning rate", "R", check=above_zero)
    seed: int = option(0, "of the crops", "N", check=whole(0))
