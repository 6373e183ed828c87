"""Caffe's own tests, from the fetched source, on our kernels and binding; and our C++ tests."""

import os
import re
import shutil
import subprocess
import sys

import pytest

# Left out: test_nccl.py skips itself, as this build has no NCCL. The C++ files that are left out,
# and why, are in caffe_ext/test/CMakeLists.txt.
PYTHON_TESTS = [
    "coord_map", "draw", "io", "layer_type_list", "net", "net_spec", "python_layer",
    "python_layer_with_param_str", "solver",
]  # fmt: skip


@pytest.mark.parametrize("name", PYTHON_TESTS)
def test_caffes_python_tests_pass(build_folder, tmp_path, name):
    if name == "draw" and not shutil.which("dot"):
        pytest.skip("Graphviz is not installed")
    environment = os.environ | {"PYTHONPATH": str(build_folder / "caffe-source/python/caffe/test")}
    command = [sys.executable, "-B", "-m", "unittest", f"test_{name}"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert re.search(r"Ran [1-9]", done.stderr) and "skipped" not in done.stderr


ON_GPU = "*GPU*:*Gpu*:*Cublas*:*/2.*:*/3.*:Im2colKernel*:Platform*"  # typed tests 2 and 3 are the GPU's


@pytest.mark.parametrize(
    "program, kernel, only",
    [
        ("caffe_tests", "", f"*-*NDAgainst2D:{ON_GPU}"),
        # NDAgainst2D wants the very bits of GEMM, which no other algorithm gives.
        ("caffe_tests", "gemm", f"*NDAgainst2D-{ON_GPU}"),
        ("ecaffe_tests", "", f"*-{ON_GPU}"),
        # Caffe's other shapes are so small that the cost rule would always take GEMM.
        *(
            ("caffe_tests", kernel, f"*onvolutionLayerTest*-*NDAgainst2D:{ON_GPU}")
            for kernel in ("sparse", "winograd", "fft", "depthwise")
        ),
    ],
)
def test_the_cpp_tests_pass(build_folder, program, kernel, only):
    run_cpp_tests(build_folder, program, only, kernel)


@pytest.mark.parametrize("program", ["caffe_tests", "ecaffe_tests"])
def test_the_cpp_tests_pass_on_a_gpu(build_folder, gpu, program):
    # NDAgainst2D wants the same order of additions, and the Dropout test passes by the luck of cuRAND's numbers.
    run_cpp_tests(build_folder, program, f"{ON_GPU}-*NDAgainst2D:MaxPoolingDropoutTest*Backward")


def run_cpp_tests(build_folder, program, only, kernel=""):
    done = subprocess.run(
        [build_folder / program, f"--gtest_filter={only}"],
        cwd=build_folder / "caffe-source",
        env=os.environ | {"ECAFFE_CONV": kernel, "GLOG_minloglevel": "2", "GLOG_logtostderr": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, [
        line for line in done.stdout.splitlines() if "OK ]" not in line and "RUN" not in line
    ][-40:]
    assert re.search(r"PASSED  \] [1-9]", done.stdout)
