"""The wrapper, against a `docker` that only prints its arguments."""

import os
import subprocess
from pathlib import Path

import pytest

from ecaffe.cli import make_parser

ROOT = Path(__file__).parents[3]


def docker_words(here, *words):
    (here / "docker").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (here / "docker").chmod(0o755)
    environment = os.environ | {"PATH": f"{here}:{os.environ['PATH']}"}
    return subprocess.check_output([ROOT / "docker/run.sh", *words], env=environment, text=True).splitlines()


@pytest.mark.parametrize("script", sorted(ROOT.glob("scripts/reproduce_*.sh")), ids=lambda path: path.name)
def test_a_reproduce_script_runs_on_every_gpu_as_the_user(here, script):
    words = docker_words(here, script, "--data", "data/my set")
    assert words[words.index("--gpus") + 1] == "all" and f"{os.getuid()}:{os.getgid()}" in words
    assert words[words.index("--env") + 1] == "ECAFFE_DEVICE=cuda"
    assert f"{here}/runs:/workspace/runs" in words and (here / "runs").is_dir()
    given = make_parser().parse_args(words[words.index("ecaffe:cuda") + 2 :])
    assert given.experiment in script.name
    assert given.data == "data/my set"
    assert (ROOT / given.prototxt).is_dir()


def test_the_cpu_image_asks_for_no_gpu(here):
    words = docker_words(here, "--cpu", "ecaffe", "doctor")
    assert words[-3:] == ["ecaffe:cpu", "ecaffe", "doctor"] and "--gpus" not in words


@pytest.mark.parametrize(
    "card, image", [("6.1, 580.65", "cuda12"), ("8.6, 535.104.05", "cuda12"), ("12.0, 580.65.06", "cuda")]
)
def test_an_old_card_or_driver_gets_cuda_12(here, card, image):
    (here / "nvidia-smi").write_text(f"#!/bin/sh\necho {card}\n")
    (here / "nvidia-smi").chmod(0o755)
    assert docker_words(here, "true")[-2] == f"ecaffe:{image}"
