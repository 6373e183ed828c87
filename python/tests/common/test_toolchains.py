"""The build beside other compilers than Debian's own."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

EXT = Path(__file__).parents[3] / "caffe_ext"


@pytest.mark.skipif(not shutil.which("cmake"), reason="CMake is not installed")
def test_protoc_is_the_librarys_even_inside_a_conda_environment(here):
    for prefix in ("conda", "system"):
        (here / prefix / "bin").mkdir(parents=True)
        (here / prefix / "bin/protoc").touch(0o755)
    (here / "ask.cmake").write_text(f'include("{EXT}/protoc.cmake")\nmessage(${{PROTOC}})\n')
    conda = {"PATH": f"{here}/conda/bin:{os.environ['PATH']}", "CMAKE_PREFIX_PATH": f"{here}/conda"}
    command = ["cmake", f"-DProtobuf_INCLUDE_DIR={here}/system/include", "-P", "ask.cmake"]
    done = subprocess.run(command, env=os.environ | conda, capture_output=True, text=True)
    assert done.stderr.strip() == f"{here}/system/bin/protoc"


@pytest.mark.skipif(not shutil.which("clang++"), reason="Clang is not installed")
@pytest.mark.parametrize(
    "name", ["conv_planewise", "pool", "product", "sparse_product", "spectrum", "tile_transform", "vector"]
)
def test_clang_takes_the_vector_code(name):
    command = ["clang++", "-std=c++17", "-fsyntax-only", f"-I{EXT}/include", EXT / f"src/caffe/kernels/{name}.cpp"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
