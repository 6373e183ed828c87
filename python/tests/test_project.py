"""The project's own rules: the way imports go, and what it can share a process with."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import ecaffe

ROOT = Path(__file__).parents[2]
PACKAGE = Path(ecaffe.__file__).parent
LEVELS = [
    "errors", "files", "graph", "equivalence", "runtime torch", "datasets models", "interop", "inference training",
    "tasks", "comparison", "benchmark experiments", "api", "__init__", "cli", "__main__",
]  # fmt: skip


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_go_one_way():
    level = {part: index for index, parts in enumerate(LEVELS) for part in parts.split()}
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for first, *rest in (name.split(".") for name in imported(path)):
            assert part != "graph" or first not in ("caffe", "numpy"), path
            assert first != "torch" or part in ("benchmark", "torch") or path.stem in ("state_dicts", "timm_models"), (
                path
            )
            assert first not in ("onnx", "onnxruntime") or "onnx" in path.parts, path
            assert first != "ecaffe" or not rest or rest[0] == part or level[rest[0]] < level[part], (path, rest)


def test_help_loads_neither_numpy_nor_caffe():
    script = "import sys, ecaffe.cli; ecaffe.cli.make_parser(); assert not {'numpy', 'caffe'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("order", ["caffe, torch, cv2, onnxruntime", "torch, onnxruntime, cv2, caffe"])
def test_caffe_and_torch_work_in_one_process(order):
    script = f"import {order}, ecaffe; assert torch.ones(512, 512).mm(torch.ones(512, 512)).mean() == 512"
    subprocess.run([sys.executable, "-c", f"{script}; assert ecaffe.doctor().ok"], check=True)


def test_a_wrong_caffe_source_is_refused_before_anything_compiles(here, monkeypatch):
    (here / "tree/src/caffe").mkdir(parents=True)
    monkeypatch.setenv("CAFFE_SOURCE", str(here / "tree"))
    command = [sys.executable, ROOT / "caffe_ext/fetch_caffe.py", "out/source"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "digest differs" in done.stderr and not any((here / "out").iterdir())
