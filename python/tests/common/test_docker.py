"""The wrapper, against a `docker` that has no image yet, and only prints its arguments."""

import os
import subprocess
from pathlib import Path

import pytest

from ecaffe.cli import make_parser

ROOT = Path(__file__).parents[3]


def docker_words(here, *words):
    (here / "docker").write_text('#!/bin/sh\n[ "$1" != image ] && printf "%s\\n" "$@"\n')
    (here / "docker").chmod(0o755)
    if not (here / "nvidia-smi").exists():
        with_card(here, "", "")  # so that a real card changes nothing
    environment = os.environ | {"PATH": f"{here}:{os.environ['PATH']}"}
    return subprocess.check_output([ROOT / "docker/run.sh", *words], env=environment, text=True).splitlines()


@pytest.mark.parametrize("script", sorted(ROOT.glob("scripts/reproduce_*.sh")), ids=lambda path: path.name)
def test_a_reproduce_script_runs_on_every_gpu_as_the_user(here, script):
    words = docker_words(here, script, "--data", "data/my set")
    assert words[words.index("--gpus") + 1] == "all" and f"{os.getuid()}:{os.getgid()}" in words
    assert words[words.index("--env") + 1] == "ECAFFE_DEVICE=cuda"
    assert f"{here}/runs:/workspace/runs" in words and (here / "runs").is_dir()
    given = make_parser().parse_args(words[words.index("reproduce") :])
    assert given.experiment in script.name
    assert given.data == "data/my set"
    assert (ROOT / given.prototxt).is_dir()


def test_the_cpu_image_asks_for_no_gpu(here):
    words = docker_words(here, "--cpu", "ecaffe", "doctor")
    assert words[-3:] == ["ecaffe:cpu", "ecaffe", "doctor"] and "--gpus" not in words


def with_card(here, capability, driver):
    both = f'case "$1" in *driver*) echo {capability}, {driver};; *) echo {capability};; esac'
    (here / "nvidia-smi").write_text(f"#!/bin/sh\n{both}\n")
    (here / "nvidia-smi").chmod(0o755)


@pytest.mark.parametrize(
    "capability, driver, image",
    [("6.1", "580.65", "cuda12-sm61"), ("8.6", "535.104.05", "cuda12-sm86"), ("12.0", "580.65.06", "cuda-sm120")],
)
def test_an_old_card_or_driver_gets_cuda_12(here, capability, driver, image):
    with_card(here, capability, driver)
    assert docker_words(here, "true")[-2] == f"ecaffe:{image}"


def test_an_image_is_built_for_the_machines_card(here):
    with_card(here, "12.0", "570.1")
    assert "ECAFFE_CUDA_ARCHITECTURES=120" in docker_words(here, "true")


def test_the_users_hugging_face_cache_is_mounted(here, monkeypatch):
    monkeypatch.setenv("HF_HOME", str(here / "models"))
    words = docker_words(here, "--cpu", "true")
    assert f"{here}/models/hub:/workspace/hub" in words
    assert "HF_HUB_CACHE=/workspace/hub" in words


def test_the_cudnn_of_cuda_12_still_runs_on_pascal_and_stays_out_of_pytorchs_way(here):
    script = f"""root=ROOT; source {ROOT}/scripts/cuda_toolkit.sh
        nvcc() {{ echo release 12.9; }}; pip() {{ echo "$@"; }}; fetch_cudnn"""
    words = subprocess.check_output(["bash", "-c", script], text=True).split()
    assert words[-3:] == ["--target", "ROOT/build/cudnn-12", "nvidia-cudnn-cu12>=9,<9.11"]
