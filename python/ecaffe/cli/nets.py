"""Commands on a net's files: import, inspect, densify, verify, dpoa, export."""

import argparse
import shlex
from typing import TYPE_CHECKING

import ecaffe
from ecaffe.cli import show
from ecaffe.cli.options import Arguments, Commands, add_bands, add_classes, add_layout, add_void, command, size, whole
from ecaffe.errors import EcaffeError
from ecaffe.geometry import pair_text, size_text

if TYPE_CHECKING:
    from ecaffe.api.arguments import Written

_NET_PLOT = "net.png"


def _show_written(args: Arguments, written: "Written", *paths: object) -> None:
    show.notes(written.notes)
    if args.json:
        return show.as_json(written)
    for name, shape in written.outputs.items():
        print(f"output {name}: {size_text(shape) or 'one value'}")
    return print("wrote", " and ".join(str(path) for path in paths if path))


def _import(args: Arguments) -> None:
    """Convert an ONNX file, a timm model or a ResNet's checkpoint to Caffe."""
    written = ecaffe.import_model(args.source, args.out, size=args.size, output=args.output)
    _show_written(args, written, written.net, written.weights)


class _InPlaceOfNet(argparse.Action):
    def __call__(
        self, parser: argparse.ArgumentParser, args: Arguments, value: object, flag: str | None = None
    ) -> None:
        setattr(args, self.dest, value)
        self.const.required = False


def _inspect_data(args: Arguments) -> None:
    if args.net or args.size or args.dense:
        raise EcaffeError("--data takes no net, --size or --dense. Inspect the net in a command of its own.")
    options = {
        name: getattr(args, name)
        for name in ("task", "classes", "void", "layout", "picture_folder", "mask_folder", "mask_ending")
    }
    plot = "data.png" if args.plot in (None, _NET_PLOT) else args.plot
    with show.progress() as progress:
        summary = ecaffe.inspect_data(args.data, plot=plot, bands=args.bands or (), progress=progress, **options)
    show.notes(summary.notes)
    return show.as_json(summary) if args.json else print(summary.text())


def _inspect(args: Arguments) -> None:
    """Show each layer's shape, stride, eST, receptive field and cost; or how a data set is read."""
    if args.data:
        return _inspect_data(args)
    from ecaffe.api.choosing import use_caffe

    use_caffe()
    found = ecaffe.inspect(args.net, size=args.size, plot=args.plot, dense=args.dense)
    show.notes(found.notes + [f"The drawing is in {args.plot}."] * bool(args.plot))
    if args.json:
        return show.as_json(found)
    rows = []
    for layer in found.layers:
        pairs = ([f"{step:g}" for step in layer.stride], layer.est, layer.receptive_field)
        shape = "?" if layer.shape is None else size_text(layer.shape)
        costs = (
            f"{layer.gflop:.3f}" if layer.gflop else "",
            f"{layer.bytes / 2**20:.1f}" if layer.bytes else "",
        )
        rows.append((layer.name, layer.type, shape, *(pair_text(pair) if pair else "" for pair in pairs), *costs))
    gflop, memory = sum(x.gflop for x in found.layers), sum(x.bytes for x in found.layers) / 2**20
    rows.append(("total", *[""] * 5, f"{gflop:.3f}", f"{memory:.1f}"))
    return show.table(("layer", "type", "shape", "stride", "eST", "field", "GFLOP", "MB"), rows, text_columns=2)


def _densify(args: Arguments) -> None:
    """Write the equivalent dense net."""
    names = (
        "start",
        "output_stride",
        "only",
        "size",
        "padding",
        "head",
        "pointwise",
        "weights",
        "weights_out",
        "new",
    )
    written = ecaffe.densify(args.net, args.out, **{name: getattr(args, name) for name in names})
    _show_written(args, written, written.net, written.weights)
    if not args.json:
        weights = ["--weights", args.weights] * bool(args.weights) + ["--new", args.new] * bool(args.new)
        print("check it:", shlex.join(["ecaffe", "verify", args.net, args.out, *weights]))


def _verify(args: Arguments) -> int:
    """Check that a dense net computes what its original does."""
    report = ecaffe.verify(
        args.net,
        args.dense,
        weights=args.weights,
        dense_weights=args.dense_weights,
        image=args.image,
        size=args.size,
        new=args.new,
        predictor=args.predictor,
    )
    show.notes(report.notes)
    if args.json:
        show.as_json(report, ok=report.ok, error=report.error)
        return int(not report.ok)
    rows = [
        (c.layer, size_text(c.original[1:]), size_text(c.dense[1:]), pair_text(c.est or [1, 1]),
         c.lattice_positions, c.shifted_positions, f"{c.error:.1e}")
        for c in report.blobs
    ]  # fmt: skip
    show.table(("layer", "original", "dense", "eST", "on lattice", "shifted", "error"), rows)
    print(report.summary())
    return int(not report.ok)


def _dpoa(args: Arguments) -> None:
    """Copy a dense net's weights back into the shapes of its original."""
    written = ecaffe.dpoa(args.net, args.weights, args.out, original=args.original, size=args.size, new=args.new)
    _show_written(args, written, written.weights)


def _export(args: Arguments) -> None:
    """Write a net as ONNX, or an imported model's weights as safetensors."""
    _show_written(args, ecaffe.export(args.net, args.weights, args.out, size=args.size), args.out)


def add_commands(commands: Commands) -> None:
    new_help = "layers that the weights are not meant to cover"
    parser = command(commands, "import", _import, "ecaffe import timm/resnet18.a1_in1k -o resnet18")
    parser.add_argument("source", help="an .onnx file; or a Hugging Face model's name, folder or checkpoint")
    parser.add_argument("--size", type=size, metavar="HxW", help="the input size; default: the model's own")
    parser.add_argument(
        "--output",
        action="append",
        default=[],
        metavar="NAME",
        help="cut the graph at this tensor or node; may be repeated",
    )
    parser.add_argument("-o", "--out", required=True, metavar="DIR", help="for deploy.prototxt and weights.caffemodel")

    parser = command(commands, "inspect", _inspect, "ecaffe inspect deploy.prototxt --size 500x500")
    parser.set_defaults(needs_caffe=False)  # for --data
    net = parser.add_argument("net", help="a prototxt; left out with --data")
    parser.add_argument(
        "--data", action=_InPlaceOfNet, const=net, metavar="DIR", help="describe this data set, and draw data.png"
    )
    parser.add_argument(
        "--task", choices=("segment", "classify", "age"), help="of the data set; default: by its layout"
    )
    for add in (add_classes, add_void, add_layout, add_bands):
        add(parser)
    parser.add_argument("--size", type=size, metavar="HxW", help="default: the net's own")
    parser.add_argument(
        "--plot",
        nargs="?",
        const=_NET_PLOT,
        metavar="FILE",
        help="draw it beside its dense form, as .png, .svg or .pdf; default: net.png",
    )
    parser.add_argument("--dense", metavar="DENSE", help="the dense net to draw; default: that of output stride 8")

    parser = command(commands, "densify", _densify, "ecaffe densify deploy.prototxt --from pool4 -o dense.prototxt")
    parser.add_argument("net", help="the original's prototxt")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--from", dest="start", metavar="LAYER", help="remove every stride from this layer on")
    which.add_argument(
        "--output-stride", type=whole(), metavar="N", help="remove every stride that takes the total past N"
    )
    which.add_argument("--only", default="", metavar="A,B", help="remove the strides of just these layers")
    parser.add_argument("-o", "--out", required=True, metavar="DENSE", help="the prototxt to write")
    parser.add_argument("--size", type=size, metavar="HxW", help="the input size, in place of the net's own")
    parser.add_argument(
        "--padding", choices=("exact", "same"), default="exact", help="same: pad to keep the map's size"
    )
    parser.add_argument("--head", choices=("average",), help="add the mean of all predictions")
    parser.add_argument("--pointwise", action="extend", type=lambda text: text.split(","), default=[], metavar="TYPE",
                        help="vouch that this layer type treats each position alone")  # fmt: skip
    parser.add_argument("--weights", metavar="W", help="the original's weights")
    parser.add_argument("--weights-out", metavar="W2", help="where to write them in the dense net's shapes")
    parser.add_argument("--new", default="", metavar="A,B", help=new_help)

    parser = command(commands, "verify", _verify, "ecaffe verify deploy.prototxt dense.prototxt --size 201x263")
    parser.add_argument("net", help="the original's prototxt")
    parser.add_argument("dense", help="the dense prototxt")
    parser.add_argument("--weights", metavar="W", help="the original's weights; default: seeded ones")
    parser.add_argument("--dense-weights", metavar="W", help="the dense net's own; default: the original's")
    parser.add_argument("--image", metavar="FILE", help="default: noise")
    parser.add_argument("--predictor", action="store_true", help="also check the predictor against the plain dense net")
    parser.add_argument("--size", type=size, metavar="HxW", help="default: the image's, or the net's own")
    parser.add_argument("--new", default="", metavar="A,B", help=new_help)

    example = "ecaffe dpoa deploy.prototxt --weights dense.caffemodel -o dpoa.caffemodel"
    parser = command(commands, "dpoa", _dpoa, example)
    parser.add_argument("net", help="the original")
    parser.add_argument("--weights", required=True, metavar="DENSE_WEIGHTS", help="the dense net's caffemodel")
    parser.add_argument("--original", metavar="W", help="the original's weights, for its fixed upsamplers")
    parser.add_argument("--size", type=size, metavar="HxW", help="the input size, if the net states none")
    parser.add_argument("--new", default="", metavar="A,B", help=new_help)
    parser.add_argument("-o", "--out", required=True, metavar="WEIGHTS", help="the caffemodel to write")

    parser = command(
        commands, "export", _export, "ecaffe export dense.prototxt --weights weights.caffemodel -o dense.onnx"
    )
    parser.set_defaults(needs_caffe=False)
    parser.add_argument("net", help="a prototxt, or the folder of a run or an import")
    parser.add_argument(
        "--weights", metavar="W", help="a prototxt's caffemodel; for a run, 'best' or by default the last"
    )
    parser.add_argument(
        "--size", type=size, metavar="HxW", help="at which to check the ONNX file; default: the net's own"
    )
    parser.add_argument(
        "-o", "--out", required=True, metavar="MODEL.onnx|MODEL.safetensors", help="its ending gives the format"
    )
