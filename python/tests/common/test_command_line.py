"""Mistakes in the arguments, whatever the command."""

import os
import subprocess
from importlib.metadata import version

import pytest

TRAIN = "train segment --data {data} --backbone {backbone} --steps 1 --batch 1 --crop 64"


@pytest.mark.parametrize(
    "line, message",
    [
        ("verify {net} {net} --weights ", "after '--weights' is empty"),
        ("localize --dataset ", "after '--dataset' is empty"),
        ("localize --dataset loop --backbone {backbone}", "no data set found"),
        ("densify {net} --output-stride 16 -o loop/dense.prototxt", "loop is not a folder"),
        ("densify {net} --output-stride 16 -o file/dense.prototxt", "file is not a folder"),
        (f"{TRAIN} --out \udcff", "not UTF-8"),
        (f"{TRAIN} --out run --classes 999999999", "a number from 2 to"),
        (f"{TRAIN} --out run --classes 0", "a number from 2 to"),
        (f"{TRAIN} --out run --head 4s", "give 32s, 16s or 8s"),
    ],
    ids=ascii,
)
def test_a_mistake_is_named_and_nothing_is_written(cli, here, shapes_data, tiny_backbone, line, message):
    os.symlink("loop", "loop")
    (here / "file").write_text("kept")
    paths = {"data": shapes_data, "backbone": tiny_backbone, "net": tiny_backbone / "deploy.prototxt"}
    code, printed = cli(*(word.format(**paths) for word in line.split(" ")))
    assert code == 2 and message in printed
    assert sorted(os.listdir()) == ["file", "loop"] and (here / "file").read_text() == "kept"


def test_the_version_needs_no_command():
    assert subprocess.check_output(["ecaffe", "--version"], text=True) == f"ecaffe {version('ecaffe')}\n"
