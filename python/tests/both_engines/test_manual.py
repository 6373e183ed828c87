"""The manual's examples run, and print what their page says."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

from ecaffe import images
from ecaffe.cli import make_parser
from onnx_nets import FREE, exported, segmenter

ROOT = Path(__file__).parents[3]
PAGES = {path.name: path for path in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"))}
PRINTS = {
    "README.md": ["equivalent at", "wrote run/net.json", "val_000"],
    "commands.md": ["equivalent at 300x451", r"\(1000, 14, 33\) 28[1-5]"],
    "few-labels.md": ["the mean IoU is", "disc area"],
    "gpu-and-docker.md": ["All these layers agree"],
    "onnx-segmenters.md": ["mean IoU", "the OUTPUT differs", "wrote dense.onnx"],
    "training.md": ["held out of the training split", "wrote backbone.safetensors"],
    "pixel-features.md": [r"\[1, 384, 70, 84\]", r"\[1, 21, 70, 84\]", "about .* MB in", "load it with"],
    "pytorch.md": [r"14, 14\]\) equivalent", r"\[1, 5, 128, 128\]", r"\[2, 2, 3, 3\]", r"class 28[1-5] at \(32, 40\)"],
    "tutorial.md": ["mean IoU", r"labels: \(64, 64\)", "wrote fast.onnx", "starts again", "coin area"],
    "your-own-data.md": ["dpoa - control", "room.jpg,", "face.jpg,", "bird.jpg,"],
    "your-own-net.md": ["equivalent at 201x263", r"\(2, 1000, 4, 8\)", "wrote model.safetensors"],
}
TOO_LONG = {
    "paper.md": "bench",
    "performance.md": "bench",
    "results.md": "compare",
}  # their verbs have tests on small inputs


def examples(page):
    """Each Python block as text, and each ecaffe command as words."""
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", PAGES[page].read_text(), re.DOTALL):
        if language == "python":
            yield block
        else:
            lines = (line.split(" > ")[0] for line in block.splitlines() if line.startswith("ecaffe "))
            yield from (shlex.split(line, comments=True)[1:] for line in lines)


def test_every_page_with_an_example_is_tested():
    assert {page for page in PAGES if list(examples(page))} == PRINTS.keys() | TOO_LONG.keys()


@pytest.fixture
def small_models(pytestconfig, tiny_backbone, torch_backbones):
    """Puts small backbones into a command. With --slow it keeps the real ones."""

    def replaced(words):
        if pytestconfig.getoption("slow"):
            return words
        if words[0] == "compare":
            return [*words, "--backbone", tiny_backbone]
        return [torch_backbones / "vit" if word == "facebook/dinov2-small" else word for word in words]

    return replaced


@pytest.mark.parametrize("page", PRINTS)
def test_a_pages_examples_run(cli, capsys, here, resnet18, shapes_data, labelled, page, small_models):
    for name in ("roads", "mine", "ecaffe-demo/shapes"):
        shutil.copytree(shapes_data, name)
    shutil.copytree(labelled, ".", dirs_exist_ok=True)
    for name in ("street", "bird", "room", "face"):
        image = images.read("roads/JPEGImages/val_000.jpg")
        images.write(f"{name}.jpg", images.resized(image, (224, 224)))
    images.write("photos/a.jpg", image)
    for path in (resnet18.net, resnet18.weights):
        shutil.copy(path, ".")
    if page == "onnx-segmenters.md":
        exported(segmenter("Unet", classes=4), path="unet.onnx", **FREE)
    said = ""
    for example in examples(page):
        if isinstance(example, str):
            exec(example, {})
            said += capsys.readouterr().out
            continue
        trains, crops = example[0] in ("train", "compare", "refine"), "--freeze" not in example
        code, printed = cli(*small_models(example), *(["--steps", 2, "--batch", 2] + ["--crop", 64] * crops) * trains)
        assert code == 0, (example, printed)
        said += printed
    assert [pattern for pattern in PRINTS[page] if not re.search(pattern, said)] == [], said


@pytest.mark.parametrize("page", TOO_LONG)
def test_a_pages_long_commands_parse(page):
    assert TOO_LONG[page] in {make_parser().parse_args(words) and words[0] for words in examples(page)}


@pytest.mark.parametrize("name", ["layer_table", "reference_page"])
def test_a_generated_page_is_current(name):
    script = runpy.run_path(str(ROOT / f"scripts/{name}.py"))
    assert script["PAGE"].read_text() == script["page"](), f"run: python scripts/{name}.py"


def test_the_reference_explains_every_flag():
    assert not re.findall(r".*\| (?:Required. )? \|", PAGES["reference.md"].read_text())
