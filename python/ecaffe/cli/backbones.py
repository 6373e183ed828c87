"""Commands on a timm or transformers backbone: features and refine. They need PyTorch, and no Caffe."""

from ecaffe.cli import show
from ecaffe.cli.options import Arguments, Commands, command, whole

_MODEL = "a timm or transformers model: a hub name, such as facebook/dinov2-small, or a folder"


def _features(args: Arguments) -> int:
    """Write a backbone's features at every second pixel, and an image of them."""
    from ecaffe.api.pixel_features import write_features

    with show.progress() as progress:
        result = write_features(
            args.pictures,
            args.model,
            args.out,
            stride=args.stride,
            density=args.density,
            guide=not args.no_guide,
            output=args.output,
            longest=args.longest,
            dtype=args.dtype,
            dry_run=args.dry_run,
            device=args.device,
            threads=args.threads,
            progress=progress,
            say=show.say,
        )
    show.notes(result.notes)
    for failure in result.failed:
        show.say(f"error: {failure}")
    if args.json:
        show.as_json(result)
    elif result.files:
        print(f"wrote the features of {len(result.files)} images to {args.out}, as channels x rows x columns")
    return 2 if result.failed else 0


def _refine(args: Arguments) -> int:
    """Improve a backbone's features with unlabelled images, at no cost in its speed."""
    from ecaffe.api.refining import refine_folder

    with show.progress() as progress:
        result = refine_folder(
            args.model,
            args.pictures,
            args.out,
            steps=args.steps,
            batch=args.batch,
            crop=args.crop,
            rate=args.rate,
            seed=args.seed,
            device=args.device,
            threads=args.threads,
            progress=progress,
        )
    show.notes(result.notes)
    if args.json:
        show.as_json(result)
        return 0
    if result.resumed_at:
        print(f"{result.resumed_at} of {result.steps} steps were done already")
    loading = {"timm": f'timm.create_model("local-dir:{result.out}", pretrained=True)'}
    print(f"the loss went from {result.first_loss:.3g} to {result.last_loss:.3g}")
    print(f"wrote {result.out}; load it with", loading.get(result.framework, f'from_pretrained("{result.out}")'))
    return 0


def add_commands(commands: Commands) -> None:
    parser = command(
        commands, "features", _features, "ecaffe features photos --model facebook/dinov2-small -o features"
    )
    parser.set_defaults(needs_caffe=False)
    parser.add_argument("pictures", nargs="+", metavar="IMAGES", help="files or folders")
    parser.add_argument("--model", required=True, metavar="NAME", help=_MODEL)
    parser.add_argument("-o", "--out", required=True, metavar="DIR", help="gets NAME.features.npy and .jpg for each")
    parser.add_argument("--stride", type=whole(1, 1024), default=2, metavar="N", help="of the features; default: 2")
    parser.add_argument("--density", type=whole(1, 64), metavar="N", help="run N x N shifted images; default: 2")
    parser.add_argument("--no-guide", action="store_true", help="upsample bilinearly, not along the image's edges")
    parser.add_argument("--output", metavar="NAME", help="a submodule, such as layer3; default: the last map")
    parser.add_argument("--longest", type=whole(), metavar="PIXELS", help="shrink an image whose longer side is more")
    parser.add_argument("--dtype", choices=("float16", "float32"), default="float16", help="default: float16")
    parser.add_argument("--dry-run", action="store_true", help="only say how much disk it would take")

    parser = command(commands, "refine", _refine, "ecaffe refine facebook/dinov2-small --pictures photos -o refined")
    parser.set_defaults(needs_caffe=False)
    parser.add_argument("model", metavar="NAME", help=_MODEL)
    parser.add_argument("--pictures", nargs="+", required=True, metavar="DIR", help="folders or files; no labels")
    parser.add_argument("-o", "--out", required=True, metavar="OUT", help="a new folder, or a stopped run's")
    parser.add_argument("--steps", type=whole(), default=1500, metavar="N", help="default: 1500")
    parser.add_argument("--batch", type=whole(1, 4096), default=6, metavar="N", help="crops of a step; default: 6")
    parser.add_argument("--crop", type=whole(16, 4096), default=224, metavar="PIXELS", help="their side; default: 224")
    parser.add_argument("--rate", type=float, default=2e-5, help="AdamW's highest learning rate; default: 2e-5")
    parser.add_argument("--seed", type=whole(0), default=0, metavar="N", help="of the crops; default: 0")
