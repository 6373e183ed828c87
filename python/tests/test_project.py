"""The project's own rules: the way imports go, and a manual that is true."""

import ast
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ecaffe

ROOT = Path(__file__).parents[2]
PACKAGE = Path(ecaffe.__file__).parent
LEVELS = [
    "errors", "files", "graph", "runtime", "datasets training models", "interop", "tasks", "api bench",
    "task_api", "demo", "__init__", "cli", "__main__",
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
            assert first not in ("torch", "onnx", "onnxruntime") or part == "bench", path
            assert first != "ecaffe" or not rest or rest[0] == part or level[rest[0]] < level[part], (path, rest)


def test_help_loads_neither_numpy_nor_caffe():
    script = "import sys, ecaffe.cli; ecaffe.cli.make_parser(); assert not {'numpy', 'caffe'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_table_of_layers_is_the_generated_one():
    script = runpy.run_path(ROOT / "scripts/layer_table.py")
    assert script["PAGE"].read_text() == script["page"](), "run: python scripts/layer_table.py"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("page", ["your-own-net.md", "your-own-data.md"])
def test_the_manuals_commands_run(cli, here, resnet18, shapes_data, page):
    shutil.copytree(shapes_data, "roads")
    shutil.copy("roads/JPEGImages/val_000.jpg", "street.jpg")
    for line in blocks(page, "sh")[0].splitlines():
        words = shlex.split(line, comments=True)[1:]
        code, printed = cli(*words, *["--steps", 2, "--crop", 64] * (words[0] in ("train", "compare")))
        assert code == 0, (line, printed)


def test_the_manuals_python_runs(here, resnet18, capsys):
    exec(blocks("commands.md", "python")[0], {})
    assert "equivalent at 256x320" in capsys.readouterr().out


def test_a_wrong_caffe_source_is_refused_before_anything_compiles(here, monkeypatch):
    (here / "tree/src/caffe").mkdir(parents=True)
    monkeypatch.setenv("CAFFE_SOURCE", str(here / "tree"))
    command = [sys.executable, ROOT / "caffe_ext/fetch_caffe.py", "out/source"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "digest differs" in done.stderr and not any((here / "out").iterdir())
