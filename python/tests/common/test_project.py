"""The project's own rules: the way imports go, and what it can share a process with."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import ecaffe

ROOT = Path(__file__).parents[3]
PACKAGE = Path(ecaffe.__file__).parent
LEVELS = [
    "arrays background errors records", "geometry hub", "equivalence files ranks",
    "devices json_files onnx_runtime outputs", "images", "datasets", "tasks", "training", "caffe torch",
    "benchmark paper", "api", "__init__", "cli", "__main__",
]  # fmt: skip
CAFFE_LEVELS = ["graph", "runtime", "nets verify", "convert", "inference", "training", "engine"]
CAFFES, PYTORCHS = ["caffe"], ["torch"]
WITH_NO_ENGINE = ["datasets", "images", "ranks", "tasks", "training"]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "tasks/layers.py"  # only a name, which stored prototxts give to the Caffe engine's layers
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_go_one_way():
    level = {part: index for index, parts in enumerate(LEVELS) for part in parts.split()}
    for path in MODULES.values():
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for first, *rest in (name.split(".") for name in imported(path)):
            assert "graph" not in path.parts or first not in ("caffe", "numpy"), path
            may_use_torch = part in ("benchmark", "torch")
            assert first != "torch" or may_use_torch or path.stem in ("state_dicts", "timm_models"), path
            assert first not in ("onnx", "onnxruntime") or "onnx" in path.parts or "onnx" in path.stem, path
            assert first != "ecaffe" or not rest or rest[0] == part or level[rest[0]] < level[part], (path, rest)


def test_the_parts_of_the_caffe_engine_import_one_way():
    level = {part: index for index, parts in enumerate(CAFFE_LEVELS) for part in parts.split()}
    for path in PACKAGE.glob("caffe/*/**/*.py"):
        part = path.relative_to(PACKAGE).parts[1]
        others = {name.split(".")[2] for name in imported(path) if name.startswith("ecaffe.caffe.")} - {part}
        assert all(level[other] < level[part] for other in others), path


def needs():
    """What each module imports anywhere in its text: the package's modules, and other packages."""
    return {
        name: {x if x in MODULES else x.rpartition(".")[0] or x for x in imported(path)}
        for name, path in MODULES.items()
    }


def lies_in(module, parts):
    return any(f"{module}.".startswith(f"ecaffe.{part}.") for part in parts)


def test_no_imports_go_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(needs()).static_order())) > len(MODULES)


@pytest.mark.parametrize(
    "parts, other_parts, libraries",
    [(WITH_NO_ENGINE, CAFFES + PYTORCHS, {"caffe", "torch"}), (PYTORCHS, CAFFES, {"caffe"}), (CAFFES, PYTORCHS, set())],
)
def test_the_pipeline_needs_no_engine_and_neither_engine_the_other(parts, other_parts, libraries):
    own = {name: wanted for name, wanted in needs().items() if lies_in(name, parts)}
    assert len(own) > 30
    for name, wanted in own.items():
        assert not [x for x in wanted if lies_in(x, other_parts) or x.partition(".")[0] in libraries], name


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
