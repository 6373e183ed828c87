"""A command replaces only its own earlier output, and writes no path of this machine into what is passed on."""

import shlex
import shutil
from pathlib import Path

import pytest

import ecaffe
from ecaffe import files, images, outputs
from ecaffe.cli import make_parser
from ecaffe.datasets import shapes

SHORT = "--backbone net --steps 1 --batch 1 --crop 32"
# A command line, and a file that it writes.
WRITES = {
    "import": ("import model.onnx -o out", "out/weights.caffemodel"),
    "inspect": ("inspect net/deploy.prototxt --plot out/net.png", "out/net.png"),
    "inspect a set": ("inspect --data set --plot out/set.png", "out/set.png"),
    "densify": ("densify net/deploy.prototxt --output-stride 8 -o out/dense.prototxt", "out/dense.prototxt"),
    "dpoa": ("dpoa net/deploy.prototxt --weights net/weights.caffemodel -o out/w.caffemodel", "out/w.caffemodel"),
    "export": ("export run -o out/run.onnx --size 64", "out/run.onnx"),
    "evaluate": ("evaluate segment --model run --data set --plot out/matrix.png", "out/matrix.png"),
    "predict": ("predict segment photos --model run --out out", "out/b.png"),
    "predict a table": ("predict classify photos --model net --out out", "out/predictions.csv"),
    "localize": ("localize photos --backbone net --out out", "out/boxes.csv"),
    "features": ("features photos --model vit -o out", "out/b.features.jpg"),
}
# These own a whole folder once they have begun in it.
FILLS = {
    "train": (f"train segment --data set --out out {SHORT}", "out/weights.caffemodel"),
    "compare": (f"compare segment --data set --out out {SHORT}", "out/report.html"),
    "refine": ("refine vit --pictures photos -o out --steps 1 --crop 32", "out/model.safetensors"),
    "demo": ("demo --out out", "out/cat.jpg"),
    "reproduce": ("reproduce voc --data set --weights net/weights.caffemodel --out out", "out/tables.md"),
}
WRITES_NOTHING = {"verify", "doctor", "bench"}


@pytest.fixture(scope="module")
def project(tmp_path_factory, tiny_backbone, torch_backbones):
    folder = tmp_path_factory.mktemp("project")
    shutil.copytree(tiny_backbone, folder / "net")
    shutil.copytree(torch_backbones / "vit", folder / "vit")
    shapes.generate(folder / "set", train=3, val=2, side=64)
    for index, name in enumerate("ab"):
        images.write(folder / f"photos/{name}.jpg", images.read(folder / f"set/JPEGImages/val_00{index}.jpg"))
    ecaffe.train("segment", folder / "set", folder / "run", backbone=folder / "net", steps=1, batch=1, crop=32)
    ecaffe.export(folder / "net", None, folder / "model.onnx", size=64)
    return folder


@pytest.fixture
def command(here, project, cli):
    shutil.copytree(project, ".", dirs_exist_ok=True)
    return lambda line: cli(*shlex.split(line))


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_every_command_is_listed():
    (commands,) = (action.choices for action in make_parser()._actions if action.choices)
    assert set(commands) == {name.split()[0] for name in WRITES | FILLS} | WRITES_NOTHING


@pytest.mark.parametrize("name", WRITES | FILLS)
def test_a_users_file_stops_a_command_before_it_writes_anything(command, name):
    line, output = (WRITES | FILLS)[name]
    files.write(output, "drawn by hand")
    before = contents()
    code, printed = command(line)
    assert code == 2, printed
    assert "error: out" in printed
    assert contents() == before


@pytest.mark.parametrize("name", WRITES)
def test_a_command_replaces_its_own_output_until_the_user_edits_it(command, name):
    line, output = WRITES[name]
    assert command(line)[0] == 0
    shutil.move("out", "moved")
    assert command(line.replace(" out", " moved"))[0] == 0
    shutil.move("moved", "out")
    Path(output).write_bytes(Path(output).read_bytes() + b"\n")
    before = contents()
    code, printed = command(line)
    assert code == 2
    assert f"{output}: it is there already" in printed
    assert contents() == before


@pytest.mark.parametrize(
    "line",
    [
        "import model.onnx -o run",
        "predict segment set/JPEGImages --model run --out set/SegmentationClass",
        "dpoa net/deploy.prototxt --weights net/weights.caffemodel -o run/start.caffemodel",
        "densify net/deploy.prototxt --output-stride 8 -o run/deploy.prototxt",
    ],
)
def test_a_command_leaves_the_files_of_other_commands_and_of_the_set(command, line):
    before = contents()
    assert command(line)[0] == 2
    assert contents() == before


def test_inspect_finds_a_free_name_for_its_sheet_and_puts_none_into_the_set(command, monkeypatch):
    Path("data.png").write_text("mine")
    for _ in range(2):
        assert "data-2.png" in command("inspect --data set")[1]
    assert Path("data.png").read_text() == "mine"
    monkeypatch.chdir("set")
    before = contents()
    assert command("inspect --data .")[0] == 0
    assert contents() == before


def test_a_list_of_outputs_that_was_cut_short_loses_only_its_last_entry(command):
    assert command(WRITES["densify"][0])[0] == 0
    with Path("out", outputs.LIST).open("a") as file:
        file.write('\n["densify", "other.pro')
    assert command(WRITES["densify"][0])[0] == 0


def test_nothing_that_is_passed_on_has_a_path_of_this_machine(command, here):
    Path("set/JPEGImages/notes.txt").write_text("A note on this file names its folder.")
    lines = [
        f"import {here}/model.onnx -o out/import",
        f"densify {here}/net/deploy.prototxt --output-stride 8 -o out/dense.prototxt",
        f"export {here}/run -o out/caffe.onnx --size 64",
        f"compare segment --data {here}/set --out {here}/out/compare --backbone {here}/net --steps 1 --crop 32",
        f"train segment --data {here}/set --out {here}/out/torch --backbone {here}/vit --steps 1 --crop 32",
        f"export {here}/out/torch -o out/torch.onnx --size 32",
        f"refine {here}/vit --pictures {here}/photos -o {here}/out/refined --steps 1 --crop 32",
    ]
    for line in lines:
        code, printed = command(line)
        assert code == 0, printed
    places = [str(here).encode(), str(Path(ecaffe.__file__).parent).encode(), b"site-packages"]
    assert [path for path, content in contents("out").items() if any(place in content for place in places)] == []
