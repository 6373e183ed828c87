import os
from pathlib import Path

import pytest
from hypothesis import settings

import ecaffe
from ecaffe.cli import main
from ecaffe.datasets import shapes
from ecaffe.interop.checkpoints import HubError
from ecaffe.models.resnet import ResNet
from ecaffe.runtime.pictures import IMAGENET_RGB
from nets import save, seed

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def test_data():
    if not os.environ.get("ECAFFE_TEST_DATA"):
        pytest.skip("ECAFFE_TEST_DATA does not name the folder of public nets and data sets")
    return Path(os.environ["ECAFFE_TEST_DATA"])


@pytest.fixture(scope="session")
def build_folder():
    built = sorted(Path(__file__).parents[2].glob("build/*/caffe_tests"), key=os.path.getmtime)
    if not built:
        pytest.skip("the C++ tests and Caffe's source are not here; scripts/test.sh builds them")
    return built[-1].parent


@pytest.fixture(scope="session")
def resnet18(tmp_path_factory):
    try:
        return ecaffe.import_model("timm/resnet18.a1_in1k", tmp_path_factory.mktemp("resnet18"))
    except HubError as error:
        pytest.skip(str(error))


@pytest.fixture
def cli(capsys):
    """Runs a command in this process; gives its exit code and all that it printed."""

    def run(*words):
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        return code, printed.out + printed.err

    return run


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def shapes_data(tmp_path_factory):
    shapes.generate(folder := tmp_path_factory.mktemp("shapes"), train=24, val=8, side=64)
    return folder


@pytest.fixture(scope="session")
def tiny_backbone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("backbone")
    net = ResNet((1, 1, 1, 1), bottleneck=False, classes=3, width=8).net()
    net.records["preprocessing"] = IMAGENET_RGB.record()
    seed(save(net.text(), folder / "deploy.prototxt"), folder / "weights.caffemodel")
    return folder
