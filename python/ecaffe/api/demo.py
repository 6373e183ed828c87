"""A few minutes of whatever is installed: a dense net on Caffe, and pixel features on PyTorch."""

from collections.abc import Callable
from pathlib import Path

import skimage.data

from ecaffe import images, outputs
from ecaffe.api.choosing import use_caffe
from ecaffe.api.configs.experiments import DemoConfig
from ecaffe.api.demo_result import Demo
from ecaffe.api.verbs import verb
from ecaffe.datasets import shapes
from ecaffe.errors import EcaffeError, has_caffe, has_torch

BACKBONE = "facebook/dinov2-small"
_FILES = ("shapes", "resnet18*", "small-resnet*", "response.jpg", "cat.jpg", "features")


def _pixel_features(out: Path, say: Callable[[str], None]) -> dict[str, Path]:
    from ecaffe.api.pixel_features import write_features

    say(f"Computing {BACKBONE}'s features at every second pixel of a photograph, with no training")
    photograph = out / "cat.jpg"
    images.write(photograph, skimage.data.chelsea())
    try:
        write_features([photograph], BACKBONE, out / "features", say=say)
    except EcaffeError as error:
        say(f"   That is left out: {error}")
        return {}
    return {"features": out / "features/cat.features.jpg"}


@verb(DemoConfig)
def demo(config: DemoConfig) -> Demo:
    """Generate a small set of shapes. With Caffe, make ResNet-18 dense, verify it, and compare the nets on that set.
    With PyTorch, draw a photograph's pixel features.

    Example:
        print(ecaffe.demo("demo").files["report"])
    """
    folder = Path(config.out)
    has_run_here = any(folder.glob("*-runs/baseline/run.json"))
    outputs.claim_folder(folder, _FILES, is_own=has_run_here)
    data = folder / "shapes"
    shapes.generate(data, train=96, val=32, side=160)
    result = Demo(False, None, None, {"data": data})
    if has_caffe() or not has_torch():
        use_caffe()
        from ecaffe.api.demo_on_caffe import make_dense_and_train

        result = make_dense_and_train(folder, data, config.steps, config.say, config.progress)
    else:
        config.say("ecaffe is installed without Caffe, so the steps that make a net dense and train it are left out.")
    if has_torch():
        result.files |= _pixel_features(folder, config.say)
    return result
