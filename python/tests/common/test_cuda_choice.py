"""What the build makes of a machine's CUDA, against an nvcc that only answers questions."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
NVCC = """#!/bin/sh
case "$*" in
  *--dryrun*) printf '#$ TOP=%s\\n-D__CUDACC_VER_MAJOR__=13\\n' "$(dirname "$0")" >&2 ;;
  *--list-gpu-arch*) printf 'compute_75\\ncompute_86\\n' ;;
  *--version*) echo "release 13.0" ;;
  *) echo "unsupported GNU version" >&2; exit 1 ;;
esac
"""


def machine(here, card, libraries=True):
    for name, text in (("nvcc", NVCC), ("nvidia-smi", f"#!/bin/sh\necho {card}\n")):
        (here / name).write_text(text)
        (here / name).chmod(0o755)
    for name in ("include/cublas_v2.h", "lib/libcublas.so.13", "lib/libcurand.so.10") * libraries:
        (here / name).parent.mkdir(exist_ok=True)
        (here / name).touch()
    return os.environ | {"PATH": f"{here}:{os.environ['PATH']}", "CUDACXX": str(here / "nvcc")}


@pytest.mark.skipif(not shutil.which("cmake"), reason="CMake is not installed")
@pytest.mark.parametrize("wish", ["auto", "on"])
@pytest.mark.parametrize(
    "card, libraries, cause",
    [("6.1", True, "need CUDA 12"), ("8.6", True, "rejects the C++ compiler"), ("8.6", False, "lacks cuBLAS")],
)
def test_a_cuda_that_cannot_work_is_named_and_stops_only_who_asked_for_it(here, wish, card, libraries, cause):
    command = ["cmake", f"-DECAFFE_CUDA={wish}", "-P", ROOT / "caffe_ext/cuda.cmake"]
    done = subprocess.run(command, env=machine(here, card, libraries), capture_output=True, text=True)
    assert cause in " ".join(done.stderr.split()) and (done.returncode == 0) == (wish == "auto")


def bash(command, environment, root=ROOT):
    script = f'source "{ROOT}/scripts/setup.sh"; root={root}; {command}'
    return subprocess.check_output(["bash", "-c", script], env=environment | {"ECAFFE_CUDA": ""}, text=True)


def test_a_new_toolkit_or_card_changes_the_builds_stamp(here):
    machines = [dict(os.environ), *(machine((here / card).mkdir() or here / card, card) for card in ("7.5", "8.6"))]
    assert len({bash("cuda_facts", environment) for environment in machines}) == 3


def test_long_jobs_take_the_cuda_variant_once_it_is_built(here):
    command = "use_cuda_variant() { echo cuda; }; setup() { echo built; }; setup_fastest"
    assert bash(command, dict(os.environ), here).split() == ["built"]
    (here / ".venv-cuda").mkdir()
    (here / ".venv-cuda/built").touch()
    assert bash(command, dict(os.environ), here).split() == ["cuda", "built"]


@pytest.mark.parametrize("build_status", [0, 3])
def test_the_gpu_check_reports_every_step_even_after_a_failure(here, build_status):
    environment = machine(here, "8.6")
    programs = {"git": "", "scripts/build_cuda.sh": f"exit {build_status}", ".venv-cuda/bin/ecaffe": 'echo "ran $1"'}
    for name, text in programs.items():
        (here / name).parent.mkdir(parents=True, exist_ok=True)
        (here / name).write_text(f"#!/bin/sh\n{text}\n")
        (here / name).chmod(0o755)
    done = subprocess.run(
        [shutil.copy(ROOT / "scripts/check_gpu.sh", here / "scripts")], env=environment, capture_output=True
    )
    report = (here / "gpu-report.txt").read_text()
    assert all(part in report for part in ("8.6", "ran doctor", "ran bench"))
    assert ("FAILED with 3" in report) == bool(done.returncode) == bool(build_status)
