"""Commands about this machine: bench and doctor."""

from typing import TYPE_CHECKING

import ecaffe
from ecaffe.api.configs.experiments import BenchConfig, DoctorConfig
from ecaffe.cli import show
from ecaffe.cli.calling import call
from ecaffe.cli.parser import Arguments, Commands, command
from ecaffe.geometry import size_text

if TYPE_CHECKING:
    from ecaffe.benchmark.results import Benchmark, Row, Timing

PAPER_DENSE_RATIO = 3  # 132 ms against 44 ms, on a GPU


def _seconds(timing: "Timing") -> str:
    return f"{timing.seconds:.3g} " + (f"±{50 * timing.spread:.0f}%" if timing.runs > 1 else "(once)")


def _show_profile(row: "Row") -> None:
    """Convolutions one by one, and the other layers by type."""
    lines: dict[tuple[str, str], list[float]] = {}
    for layer in row.profile:
        sums = lines.setdefault((layer.name, layer.kernel) if layer.kernel else (f"all {layer.type}", ""), [0, 0, 0])
        sums[:] = [a + b for a, b in zip(sums, (layer.gflop, 1e3 * layer.forward, 1e3 * layer.backward))]
    print(f"\n{row.title}")
    rows = [(*key, *(f"{value:.2f}" for value in sums)) for key, sums in lines.items()]
    show.table(("layer", "kernel", "GFLOP", "forward ms", "backward ms"), rows, text_columns=2)


def _show(result: "Benchmark") -> None:
    peers = "".join(f"; {name} {version}" for name, version in result.peers.items())
    peaks = ""
    if result.gemm_peak:
        peaks = f"; peaks of {result.gemm_peak:.0f} GFLOP/s and {result.memory_peak:.0f} GB/s"
    print(f"{result.processor}, {result.threads} threads, {result.instruction_set}{peaks}{peers}")
    rows = []
    for row in result.rows:
        peer = (
            (row.best_peer, _seconds(row.peers[row.best_peer]), f"{row.speed:.2f}x")
            if row.best_peer
            else ("none", "", "")
        )
        target = f"{row.target:g}x" if row.target and not result.quick else ""
        missed = " missed" if target and row.speed and row.target and row.speed < row.target else ""
        costs = f"{row.peak_bytes / 1e9:.2f}" if row.peak_bytes else "", f"{row.limit:.3g}" if row.limit else ""
        rows.append((row.title, size_text(row.size), _seconds(row.ours), *peer, target + missed, *costs))
    show.table(("work", "size", "seconds", "best peer", "its seconds", "speed", "target", "GB", "limit"), rows)
    for failure in result.failures:
        print(f"FAILED, and not timed: {failure}")
    seconds = {row.name: row.ours.seconds for row in result.rows}
    for name in ("vgg16", "vgg16-real", "fcn8s"):
        paper = f" (the paper's, on a GPU: {PAPER_DENSE_RATIO})" if name.startswith("vgg") else ""
        if {name, f"{name}-dense"} <= seconds.keys():
            print(
                f"{name}: dense takes {seconds[f'{name}-dense'] / seconds[name]:.1f} times the original's time{paper}"
            )
    for row in result.rows:
        if row.peer_bytes:
            print(f"{row.name}: {row.peak_bytes / row.peer_bytes:.2f} times the peer's memory")
        if row.tenfold:
            print(
                f"{row.name} at 10 times the pixels: {row.tenfold['time']:.1f} times the time, "
                f"{row.tenfold['memory']:.1f} times the memory"
            )


def _bench(args: Arguments) -> int:
    result = call(ecaffe.bench, args)
    if not args.json:
        _show(result)
    if args.profile and not args.json:
        for row in result.rows:
            _show_profile(row)
    return int(bool(result.failures))


def _doctor(args: Arguments) -> int:
    found = call(ecaffe.doctor, args)
    if args.json:
        return int(not found.ok)
    build = f"with CUDA {found.cuda}" if found.cuda else "for the CPU only"
    print(f"ecaffe {found.version} on Python {found.python}, built {build}")
    print(f"{found.threads} threads, instruction set {found.instruction_set}")
    print(*(f"{device}: {name}" for device, name in found.devices.items()), "", sep="\n")
    rows = [(check.device, check.layer, check.kernel, f"{check.error:.1e}") for check in found.checks]
    show.table(("device", "layer", "kernel", "error"), rows, text_columns=3)
    print(
        "All these layers agree with the reference, forward and backward."
        if found.ok
        else "FAILED: a check did not pass."
    )
    return int(not found.ok)


def add_commands(commands: Commands) -> None:
    command(commands, DoctorConfig, _doctor)
    parser = command(commands, BenchConfig, _bench)
    parser.add_argument("--profile", action="store_true", help="also show each layer's time and kernel")
