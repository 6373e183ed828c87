"""Write the tables and the chart of docs/performance.md from the output of `ecaffe bench --json`."""

import json
import re
import sys
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ecaffe import files
from ecaffe.comparison.report import markdown

DOCS = Path(__file__).parents[1] / "docs"
Record = dict[str, Any]


def seconds(timing: Record | None) -> str:
    if timing is None:
        return "-"
    return f"{timing['seconds']:.3g}" + (f" ±{50 * timing['spread']:.0f}%" if timing["runs"] > 1 else " (once)")


def results(run: Record) -> str:
    peers = ("PyTorch", "PyTorch channels-last", "ONNX Runtime", "OpenVINO")
    table: list[tuple[str, ...]] = [("work", "size", "ecaffe", *peers, "speed", "target", "GB", "of peak")]
    for row in (row for row in run["rows"] if not row["name"].startswith("torch-")):
        target = f"{row['target']:g}×{' **missed**' * (row['speed'] < row['target'])}" if row["target"] else "-"
        times = [seconds(row["ours"]), *(seconds(row["peers"].get(peer)) for peer in peers)]
        costs = f"{row['peak_bytes'] / 1e9:.1f}", f"{row['share_of_peak']:.0%}" if row["gflop"] else "-"
        table.append((row["title"], str(row["size"][0]), *times, f"**{row['speed']:.2f}×**", target, *costs))
    error = max(row["error"] for row in run["rows"] if not row["name"].startswith("torch-"))
    versions = ", ".join(f"{name} {version}" for name, version in run["peers"].items())
    return (
        f"{run['processor']}, {run['threads']} threads, {run['instruction_set']}; measured GEMM peak "
        f"{run['gemm_peak']:.0f} GFLOP/s; {versions}. Seconds, with half the range of the runs:\n\n{markdown(table)}\n"
        + "".join(f"- {note}\n" for note in run["notes"])
        + f"- The largest difference from a peer's output was {error:.0e} of its range.\n"
    )


def profile(run: Record) -> str:
    layers = next(row for row in run["rows"] if row["name"] == "fcn8s-dense")["profile"]
    groups = [(x["name"], x["kernel"], [x]) for x in layers if x["kernel"]]
    groups += [(f"all {kind}", "", [x for x in layers if x["type"] == kind]) for kind in ("Pooling", "EPool")]
    shown = [x for _, _, group in groups for x in group]
    groups.append(("the rest", "", [x for x in layers if x not in shown]))
    units = {"gflop": 1, "forward": 1e3}
    rows = [
        (name, kernel, *(f"{unit * sum(x[key] for x in group):.0f}" for key, unit in units.items()))
        for name, kernel, group in groups
    ]
    return markdown([("layer", "kernel", "GFLOP", "ms"), *rows])


def chart(run: Record) -> None:
    rows = [row for row in run["rows"] if row["target"] and not row["name"].startswith("torch-")][::-1]
    figure = Figure((8, 3.6), layout="constrained")
    axes, titles = figure.subplots(), [row["title"] for row in rows]
    axes.bar_label(axes.barh(titles, [row["speed"] for row in rows], 0.6, color="#0072b2"), fmt="%.1f×", padding=4)
    axes.scatter([row["target"] for row in rows], titles, 250, "#d55e00", marker="|", label="target")
    axes.set_xlabel("speed against the fastest of PyTorch, ONNX Runtime and OpenVINO")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
    with files.replacing(DOCS / "performance.png") as partial:
        figure.savefig(partial, dpi=110)


if __name__ == "__main__":
    measured = json.loads(Path(sys.argv[1]).read_text())
    page = (DOCS / "performance.md").read_text()
    for part in (results, profile):
        name = part.__name__
        page = re.sub(rf"(?<=<!-- {name} -->\n).*(?=<!-- end of {name})", part(measured), page, flags=re.DOTALL)
    files.write(DOCS / "performance.md", page)
    chart(measured)
