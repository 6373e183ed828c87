"""Write the tables and the chart of docs/performance.md from the output of `ecaffe bench --json`."""

import json
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ecaffe import files
from ecaffe.training.comparison.report import markdown

DOCS = Path(__file__).parents[1] / "docs"
Record = dict[str, Any]


def seconds(timing: Record | None) -> str:
    if timing is None:
        return "-"
    return f"{timing['seconds']:.3g}" + (f" ±{50 * timing['spread']:.0f}%" if timing["runs"] > 1 else " (once)")


def machine(run: Record) -> str:
    return f"{run['processor']}, {run['threads']} threads, {run['instruction_set']}"


def rows_of(run: Record) -> list[Record]:
    """The Caffe engine's, in float32."""
    return [row for row in run["rows"] if not row["name"].startswith("torch-") and "bfloat16" not in row["name"]]


def compared(row: Record, peers: tuple[str, ...]) -> tuple[str, ...]:
    times = [seconds(row["ours"]), *(seconds(row["peers"].get(peer)) for peer in peers)]
    return row["title"], str(row["size"][0]), *times, f"**{row['speed']:.2f}×**"


def results(run: Record) -> str:
    peers = ("PyTorch", "PyTorch channels-last", "ONNX Runtime", "OpenVINO")
    table: list[tuple[str, ...]] = [("work", "image side", "ecaffe", *peers, "speed-up", "limit, s", "peak GB")]
    for row in rows_of(run):
        costs = f"{row['limit']:.2g}", f"{row['peak_bytes'] / 1e9:.1f}"
        table.append((*compared(row, peers), *costs))
    error = max(row["error"] for row in rows_of(run))
    versions = ", ".join(f"{name} {version}" for name, version in run["peers"].items())
    return (
        f"{machine(run)}; measured peaks of {run['gemm_peak']:.0f} GFLOP/s and {run['memory_peak']:.0f} GB/s;"
        f" {versions}. "
        f"Each library's column has its seconds, with half the range of the runs:\n\n{markdown(table)}\n"
        + "".join(f"- {note}\n" for note in run["notes"])
        + f"- The largest difference from a peer's output was {error:.0e} of its range.\n"
    )


def profile(run: Record) -> str:
    """Of the forward rows of dense nets, by kind of kernel."""
    table = [("dense net", "ms in each kind of kernel or layer")]
    for row in rows_of(run):
        spent: Counter[str] = Counter()
        for layer in row["profile"]:
            spent[re.sub(r" \d+x\d+$", "", layer["kernel"]) or layer["type"]] += 1e3 * layer["forward"]
        if row["name"].endswith("-dense") and "real" not in row["name"]:
            parts = (f"{kind} {time:.0f}" for kind, time in spent.most_common() if time > 0.02 * spent.total())
            table.append((row["title"].removeprefix("dense ").removesuffix(", forward"), ", ".join(parts)))
    return markdown(table).replace("---:", "---")


def chart(run: Record) -> None:
    rows = rows_of(run)[::-1]
    figure = Figure((8, 5), layout="constrained")
    axes = figure.subplots()
    titles = [row["title"] for row in rows]
    axes.barh(titles, [row["speed"] for row in rows], 0.7, color="#0072b2")
    for row in rows:
        axes.text(0.05, row["title"], f"{row['speed']:.2f}×", color="white", verticalalignment="center_baseline")
    axes.axvline(1, color="#555555", linewidth=1, zorder=0)
    axes.set_xlabel("speed against the fastest of PyTorch, ONNX Runtime and OpenVINO")
    axes.set_title(machine(run), fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)
    with files.replacing(DOCS / "performance.png") as partial:
        figure.savefig(partial, dpi=110)


def with_part(page: str, name: str, text: str) -> str:
    part = re.compile(rf"(?<=<!-- {name} -->\n).*(?=<!-- end of {name} -->)", re.DOTALL)
    if not part.search(page):
        sys.exit(f"error: performance.md has no place for {name}. Add <!-- {name} --> and <!-- end of {name} -->.")
    return part.sub(lambda _: text, page)


if __name__ == "__main__":
    measured = json.loads(Path(sys.argv[1]).read_text())
    page = with_part((DOCS / "performance.md").read_text(), "float32", results(measured))
    page = with_part(page, "profile", profile(measured))
    chart(measured)
    files.write(DOCS / "performance.md", page)
