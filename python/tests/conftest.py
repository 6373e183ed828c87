import collections
import gc
import http.server
import os
import threading
from pathlib import Path

import huggingface_hub.constants
import numpy as np
import pytest
from hypothesis import settings

import ecaffe
from ecaffe import files, images
from ecaffe.cli import main
from ecaffe.datasets import shapes
from ecaffe.errors import has_caffe, has_torch
from ecaffe.images.preprocessing import IMAGENET_RGB

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

HAS_ENGINE = {"caffe": has_caffe(), "torch": has_torch()}
ENGINES_OF_FOLDER = {
    "caffe_engine": ["caffe"],
    "paper": ["caffe"],
    "torch_engine": ["torch"],
    "both_engines": ["caffe", "torch"],
}
ENGINE_OF_FIXTURE = {"gpu": "caffe", "resnet18": "caffe", "tiny_backbone": "caffe", "torch_backbones": "torch"}
collect_ignore = [folder for folder, engines in ENGINES_OF_FOLDER.items() if not all(map(HAS_ENGINE.get, engines))]


def pytest_itemcollected(item):
    """A test needs the engines of its folder and of its fixtures."""
    engines = {ENGINE_OF_FIXTURE[name] for name in item.fixturenames if name in ENGINE_OF_FIXTURE}
    for engine in engines.union(ENGINES_OF_FOLDER.get(item.path.parent.name, ())):
        item.add_marker(engine)


def pytest_collection_finish():
    """The libraries' objects are all imported now. Scanning them again would take a twentieth of the tests' time."""
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("slow"):
        pytest.skip("slow; --slow runs it")
    for engine, is_installed in HAS_ENGINE.items():
        if item.get_closest_marker(engine) and not is_installed:
            pytest.skip(f"it needs {engine}")


@pytest.fixture(scope="session")
def test_data():
    if not os.environ.get("ECAFFE_TEST_DATA"):
        pytest.skip("ECAFFE_TEST_DATA does not name the folder of public nets and data sets")
    return Path(os.environ["ECAFFE_TEST_DATA"])


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")
    parser.addoption("--build-folder", default="build/cp*", help="the CMake tree of the ecaffe that is tested")


@pytest.fixture(scope="session")
def build_folder(pytestconfig):
    pattern = f"{pytestconfig.getoption('build_folder')}/ecaffe_tests"
    built = sorted(Path(__file__).parents[2].glob(pattern), key=os.path.getmtime)
    if not built:
        pytest.skip("the C++ tests and Caffe's source are not here; scripts/test.sh builds them")
    return built[-1].parent


@pytest.fixture(scope="session")
def resnet18(tmp_path_factory):
    from ecaffe.hub import HubError

    try:
        return ecaffe.import_model("timm/resnet18.a1_in1k", tmp_path_factory.mktemp("resnet18"))
    except HubError as error:
        pytest.skip(str(error))


@pytest.fixture
def gpu(monkeypatch):
    from ecaffe.caffe.runtime import devices

    found, reason = devices.gpus()
    if not found:
        pytest.skip(f"no GPU: {reason}")
    if found[0][0] == "stand-in":  # where races of kernels are slow, and have tests of their own
        monkeypatch.setenv("ECAFFE_CONV", "im2col")
    yield ecaffe.set_device("cuda:0")
    ecaffe.set_device("cpu")


@pytest.fixture
def cli(capsys):
    """Runs a command in this process; gives its exit code and all that it printed."""

    def run(*words):
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
        ecaffe.set_device("cpu")  # the command may have taken a GPU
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
    from basics import save
    from ecaffe.caffe.nets.resnet import ResNet
    from nets import seed

    folder = tmp_path_factory.mktemp("backbone")
    net = ResNet((1, 1, 1, 1), bottleneck=False, classes=3, width=8).net()
    net.records["preprocessing"] = IMAGENET_RGB.record()
    seed(save(net.text(), folder / "deploy.prototxt"), folder / "weights.caffemodel")
    return folder


@pytest.fixture
def narrow(here):
    import narrow_fcns

    return narrow_fcns.write_prototxts()


@pytest.fixture
def server():
    """Serves `content` with ranges, and breaks off each file's first transfer half way."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers["Range"][6:-1])
            body = served.content[self.path][start:]
            served.requests.append((self.path, start))
            self.send_response(206)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body if start else body[: len(body) // 2])

        def log_message(self, *_):
            pass

    served = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    served.content, served.requests, served.url = {}, [], f"http://127.0.0.1:{served.server_port}"
    threading.Thread(target=served.serve_forever, daemon=True).start()
    yield served
    served.shutdown()
    served.server_close()


@pytest.fixture(autouse=True)
def no_downloads_from_outside(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("HF_HOME", huggingface_hub.constants.HF_HOME)
    if HAS_ENGINE["caffe"]:
        monkeypatch.delattr("ecaffe.paper.age.aligner.MTCNN_URL")


@pytest.fixture(scope="session")
def labelled(tmp_path_factory):
    """Bright patches on noise. Their colour is the class (rooms/), their brightness the age (faces/), and
    their outline the box (birds/)."""
    root, rng = tmp_path_factory.mktemp("labelled"), np.random.default_rng(0)
    lines = collections.defaultdict(str)
    for index in range(36):
        held_out, name, age = index % 4 == 0, ("red", "green", "blue")[index % 3], 10 + 2 * index
        image, (x, y) = rng.integers(0, 60, (72, 96, 3), np.uint8), rng.integers(4, 24, 2)
        image[y : y + 44, x : x + 56, index % 3] = 240
        images.write(root / f"rooms/Images/{name}/{index}.jpg", image)
        lines[f"rooms/{'Test' if held_out else 'Train'}Images.txt"] += f"{name}/{index}.jpg\n"
        split = "Validation" if held_out else "Train"
        images.write(root / f"faces/{split}/{index}.jpg", image // 8 + np.uint8(2.5 * age))
        lines[f"faces/{split}.csv"] += f"{index}.jpg;{age}.5;{3 + index % 3}.25\n"
        images.write(root / f"birds/images/{name}/{index}.jpg", image)
        lines["birds/images.txt"] += f"{index + 1} {name}/{index}.jpg\n"
        lines["birds/bounding_boxes.txt"] += f"{index + 1} {x}.0 {y}.0 56.0 44.0\n"
        lines["birds/train_test_split.txt"] += f"{index + 1} {int(not held_out)}\n"
    for name, text in lines.items():
        files.write(root / name, text)
    return root


@pytest.fixture(scope="session")
def torch_backbones(tmp_path_factory):
    """Seeded, and saved as their libraries do: timm's in cnn/, and transformers' in vit/."""
    import timm
    import torch
    import transformers

    folder = tmp_path_factory.mktemp("torch_backbones")
    torch.manual_seed(0)
    cnn = timm.create_model("test_resnet", zero_init_last=False)
    timm.models.save_for_hf(cnn, folder / "cnn", safe_serialization=True)
    shape = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "patch_size": 8, "image_size": 32}
    transformers.Dinov2Model(transformers.Dinov2Config(**shape)).save_pretrained(folder / "vit")
    return folder
