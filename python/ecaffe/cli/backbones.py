"""Commands on a timm or transformers backbone: features and refine. They need PyTorch, and no Caffe."""

from ecaffe.api.configs.backbones import FeaturesConfig, RefineConfig
from ecaffe.cli import show
from ecaffe.cli.calling import call
from ecaffe.cli.parser import Arguments, Commands, command
from ecaffe.errors import counted


def _features(args: Arguments) -> int:
    from ecaffe.api.pixel_features import write_features

    written = call(write_features, args)
    for failure in written.failed:
        show.say(f"error: {failure}")
    if written.files and not args.json:
        count = counted(len(written.files), "image")
        show.result(f"wrote the features of {count} to {args.out}, as channels x rows x columns")
    return 2 if written.failed else 0


def _refine(args: Arguments) -> None:
    from ecaffe.api.refining import refine_folder

    refined = call(refine_folder, args)
    if args.json:
        return
    if refined.resumed_at:
        print(f"{refined.resumed_at} of {refined.steps} steps were done already")
    if refined.last_loss is not None:
        print(f"the loss went from {refined.first_loss:.3g} to {refined.last_loss:.3g}")
    loading = f'from_pretrained("{refined.out}")'
    if refined.framework == "timm":
        loading = f'timm.create_model("local-dir:{refined.out}", pretrained=True)'
    show.result(f"wrote {refined.out}; load it with {loading}")


def add_commands(commands: Commands) -> None:
    command(commands, FeaturesConfig, _features, needs_caffe=False)
    command(commands, RefineConfig, _refine, needs_caffe=False)
