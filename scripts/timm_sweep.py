"""Make the smallest model of every timm family dense, and count: exact, refused or wrong; and so after torch.export.

python scripts/timm_sweep.py [MODEL ...]
"""

import math
import re
import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import timm
import torch

import ecaffe.torch
from ecaffe.torch.phases.trees import named_tensors

MOST_PARAMETERS = 150e6  # a family whose smallest model is larger is left out
TRIED_FOR_SIZE = 6  # models of each family, by the hints in their names
TOLERANCE = 1e-4
_SMALL = ("zepto", "atto", "femto", "pico", "nano", "xxs", "xs", "tiny", "ti", "t", "small", "s", "b0", "a0", "m0")


@dataclass
class Outcome:
    ours: str
    timms: str
    remark: str = ""
    exported: str = "-"


def _likely_size(name: str) -> tuple[int, int, int]:
    words = name.split("_")
    rank = min((_SMALL.index(word) for word in words if word in _SMALL), default=len(_SMALL))
    return rank, int(next(iter(re.findall(r"\d+", name)), 0)), len(name)


def smallest_model(family: str) -> str | None:
    sizes = {}
    for name in sorted(timm.list_models(module=family), key=_likely_size)[:TRIED_FOR_SIZE]:
        try:
            with torch.device("meta"):
                sizes[name] = sum(parameter.numel() for parameter in timm.create_model(name).parameters())
        except (RuntimeError, NotImplementedError):  # it computes while it is built
            sizes[name] = int(MOST_PARAMETERS)
    return min((name for name in sizes if sizes[name] <= MOST_PARAMETERS), key=sizes.__getitem__, default=None)


def disturbed(model: torch.nn.Module, image: torch.Tensor) -> torch.nn.Module:
    """Random weights under which no branch is switched off, and BatchNorm statistics that keep the signal alive."""
    with torch.no_grad():
        for parameter in model.parameters():
            if parameter.dim() == 1 or parameter.abs().max() < 1e-4:
                parameter.uniform_(0.2, 0.6)
        for part in model.modules():
            if isinstance(part, torch.nn.modules.batchnorm._BatchNorm):
                part.momentum = 1.0
        model.train()(torch.cat([image, image.flip(2)]))
    return model.eval()


def _timms_own(name: str, model: torch.nn.Module, image: torch.Tensor) -> str:
    try:
        dilated = timm.create_model(name, output_stride=8).to(image.dtype).eval()
        dilated.load_state_dict(model.state_dict())
        got = dilated.forward_features(image)
        wanted = model.forward_features(image)
    except Exception:  # timm refuses in many ways
        return "refused"
    if not isinstance(got, torch.Tensor) or got.dim() != 4 or got.shape == wanted.shape:
        return "wrong"  # it took the option, and is no denser
    step = math.ceil(got.shape[2] / wanted.shape[2])
    lattice = got[..., ::step, ::step]
    same = lattice.shape == wanted.shape and (lattice - wanted).abs().max() <= TOLERANCE * wanted.abs().max()
    return "exact" if same else "wrong"


def _exported(dense: torch.nn.Module, image: torch.Tensor) -> str:
    """Exported with a free batch, and run at another batch size than the example's."""
    free_batch = (({0: torch.export.Dim.DYNAMIC},),)
    with torch.no_grad():
        try:
            program = torch.export.export(dense, (image.repeat(2, 1, 1, 1),), dynamic_shapes=free_batch)
            got = named_tensors(program.module()(image))
        except Exception as error:  # the exporter fails in many ways
            return f"failed ({type(error).__name__})"
        wanted = named_tensors(dense(image))
    gaps = [(got[name] - values).abs().max() / values.abs().max() for name, values in wanted.items()]
    return "exact" if all(gap <= TOLERANCE for gap in gaps) else "wrong"


def outcome(name: str) -> Outcome:
    torch.manual_seed(0)
    model = timm.create_model(name)
    image = torch.randn(1, *model.pretrained_cfg["input_size"])
    disturbed(model, image)
    with torch.no_grad():
        timms = _timms_own(name, model, image)
    output_stride = 7 if re.search("patch14|p14", name) else 8
    dense = ecaffe.torch.densify(model, output_stride, method="forward_features", maps=True, align=False)
    try:
        report = ecaffe.torch.verify(model, dense, image)
        if not report.ok:  # random weights can magnify float32's rounding
            image = image.double()
            report = ecaffe.torch.verify(model.double(), dense, image)
    except ecaffe.EcaffeError as error:
        return Outcome("refused", timms, str(error).splitlines()[0])
    if not report.ok:
        return Outcome("undecided" if report.undecided else "wrong", timms, report.summary())
    # The report takes the stride on trust. Apart from unpadded borders, the map must have a cell every 8 pixels.
    widths = [check.dense[-1] for check in report.blobs if len(check.dense) == 4]
    is_dense = all(min(check.est) > 1 for check in report.blobs) or bool(widths)
    if not is_dense or not all(0.7 < width * output_stride / image.shape[-1] < 1.3 for width in widths):
        return Outcome("wrong", timms, f"the dense outputs are {[check.dense for check in report.blobs]}")
    remark = " ".join(note for note in report.notes if "share no work" in note).split(" tells")[0]
    return Outcome("exact", timms, remark, _exported(dense, image))


def main(names: list[str]) -> int:
    warnings.simplefilter("ignore")
    ours: Counter[str] = Counter()
    timms: Counter[str] = Counter()
    exported: Counter[str] = Counter()
    for family in names or timm.list_modules():
        name = family if names else smallest_model(family)
        if name is None:
            print(f"{family:34}left out: no model of up to {MOST_PARAMETERS / 1e6:.0f} million parameters", flush=True)
            continue
        found = outcome(name)
        ours[found.ours] += 1
        timms[found.timms] += 1
        exported[found.exported] += found.ours == "exact"
        print(f"{name:34}{found.ours:10}exported: {found.exported:7} timm: {found.timms:9}{found.remark}", flush=True)
    print(f"timm {timm.__version__}, {ours.total()} models. ecaffe: {dict(ours)}; exported: {dict(+exported)}")
    print(f"timm's output_stride=8: {dict(timms)}")
    return int(ours["wrong"] + exported["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
