"""Commands on a net's files: import, inspect, densify, verify, dpoa, export."""

import shlex
from typing import TYPE_CHECKING

import ecaffe
from ecaffe.api.configs.applying import InspectDataConfig
from ecaffe.api.configs.nets import (
    NET_PLOT,
    DensifyConfig,
    DpoaConfig,
    ExportConfig,
    ImportConfig,
    InspectConfig,
    VerifyConfig,
)
from ecaffe.cli import show
from ecaffe.cli.calling import call
from ecaffe.cli.parser import Arguments, Commands, add_options, command
from ecaffe.errors import EcaffeError
from ecaffe.geometry import pair_text, size_text

if TYPE_CHECKING:
    from ecaffe.api.arguments import Written
    from ecaffe.api.inspection import LayerFacts


def _show_written(args: Arguments, written: "Written", *paths: object) -> None:
    if args.json:
        return
    for name, shape in written.outputs.items():
        show.result(f"output {name}: {size_text(shape) or 'one value'}")
    show.result("wrote " + " and ".join(str(path) for path in paths if path))


def _import(args: Arguments) -> None:
    written = call(ecaffe.import_model, args)
    _show_written(args, written, written.net, written.weights)


def _inspect_data(args: Arguments) -> None:
    from ecaffe.api.data_inspection import default_plot

    if args.net or args.size or args.dense:
        raise EcaffeError("--data takes no net, --size or --dense. Inspect the net in a command of its own.")
    if args.plot in (None, NET_PLOT):
        args.plot = default_plot(args.data)
    summary = call(ecaffe.inspect_data, args, InspectDataConfig)
    if not args.json:
        print(summary.text())


def _layer_row(layer: "LayerFacts") -> list[str]:
    shape = "?" if layer.shape is None else size_text(layer.shape)
    pairs = ([f"{step:g}" for step in layer.stride], layer.est, layer.receptive_field)
    gflop = f"{layer.gflop:.3f}" if layer.gflop else ""
    megabytes = f"{layer.bytes / 2**20:.1f}" if layer.bytes else ""
    return [layer.name, layer.type, shape, *(pair_text(pair) if pair else "" for pair in pairs), gflop, megabytes]


def _inspect_net(args: Arguments) -> None:
    from ecaffe.api.choosing import use_caffe

    if not args.net:
        raise EcaffeError("A prototxt is required; or give a data set with --data.")
    use_caffe()
    found = call(ecaffe.inspect, args)
    if args.plot:
        show.notes([f"The drawing is in {args.plot}."])
    if args.json:
        return
    gflop = sum(layer.gflop for layer in found.layers)
    megabytes = sum(layer.bytes for layer in found.layers) / 2**20
    total = ["total", "", "", "", "", "", f"{gflop:.3f}", f"{megabytes:.1f}"]
    header = ("layer", "type", "shape", "stride", "eST", "field", "GFLOP", "MB")
    show.table(header, [*map(_layer_row, found.layers), total], text_columns=2)


def _inspect(args: Arguments) -> None:
    if args.data:
        _inspect_data(args)
    else:
        _inspect_net(args)


def _densify(args: Arguments) -> None:
    written = call(ecaffe.densify, args)
    _show_written(args, written, written.net, written.weights)
    if args.json:
        return
    words = ["ecaffe", "verify", args.net, args.out]
    if args.weights:
        words += ["--weights", args.weights]
    if args.new:
        words += ["--new", args.new]
    show.result(f"check it: {shlex.join(words)}")


def _verify(args: Arguments) -> int:
    report = call(ecaffe.verify, args)
    if not args.json:
        rows = [
            (c.layer, size_text(c.original[1:]), size_text(c.dense[1:]), pair_text(c.est or [1, 1]),
             c.lattice_positions, c.shifted_positions, f"{c.error:.1e}")
            for c in report.blobs
        ]  # fmt: skip
        show.table(("layer", "original", "dense", "eST", "on lattice", "shifted", "error"), rows)
        show.result(report.summary())
    return int(not report.ok)


def _dpoa(args: Arguments) -> None:
    written = call(ecaffe.dpoa, args)
    _show_written(args, written, written.weights)


def _export(args: Arguments) -> None:
    _show_written(args, call(ecaffe.export, args), args.out)


def add_commands(commands: Commands) -> None:
    command(commands, ImportConfig, _import)
    parser = command(commands, InspectConfig, _inspect, needs_caffe=False)
    add_options(parser, InspectDataConfig, skipped=["plot"], optional=True)
    command(commands, DensifyConfig, _densify)
    command(commands, VerifyConfig, _verify)
    command(commands, DpoaConfig, _dpoa)
    command(commands, ExportConfig, _export, needs_caffe=False)
