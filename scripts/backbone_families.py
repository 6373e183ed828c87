"""Builds a tiny model of every vision family of transformers, and of timm's transformers, and holds ecaffe's input and
features against the library's own. Exits with 1 if any differs. Name some families to try those alone."""

import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import timm
import torch
import transformers
from transformers.models.auto import image_processing_auto, modeling_auto

import ecaffe.torch
from ecaffe.errors import EcaffeError
from ecaffe.torch import backbones

_VISION_TASKS = (
    "IMAGE", "BACKBONE", "IMAGE_CLASSIFICATION", "ZERO_SHOT_IMAGE_CLASSIFICATION", "SEMANTIC_SEGMENTATION",
    "UNIVERSAL_SEGMENTATION", "MASK_GENERATION", "DEPTH_ESTIMATION", "OBJECT_DETECTION",
)  # fmt: skip
_TIMM_FAMILIES = (
    "beit", "cait", "coat", "convit", "crossvit", "davit", "deit", "edgenext", "efficientformer", "efficientformer_v2",
    "efficientvit_mit", "efficientvit_msra", "eva", "fastvit", "focalnet", "gcvit", "hiera", "hieradet_sam2", "levit",
    "maxxvit", "metaformer", "mlp_mixer", "mobilevit", "mvitv2", "naflexvit", "nest", "nextvit", "pit", "pvt_v2",
    "shvit", "swiftformer", "swin_transformer", "swin_transformer_v2", "swin_transformer_v2_cr", "tiny_vit", "tnt",
    "twins", "visformer", "vision_transformer", "vision_transformer_hybrid", "vision_transformer_relpos",
    "vision_transformer_sam", "vitamin", "volo", "xcit",
)  # fmt: skip
_DEPTHS = ("num_hidden_layers", "depths", "depth", "encoder_layers", "decoder_layers", "num_layers")
_NARROW = {
    "hidden_size": 64,
    "num_attention_heads": 2,
    "num_key_value_heads": 2,
    "intermediate_size": 64,
    "mlp_dim": 64,
}
_LARGEST_SIDE = 256
_MOST_WEIGHTS = 60_000_000
_SMALL_NAMES = ("atto", "xxs", "pico", "nano", "tiny", "_ti", "b0", "m0", "small", "s12", "_s", "base")


class NotBuilt(Exception):
    """The library makes no small model of the family from its default config."""


def families() -> list[str]:
    names = {name for task in _VISION_TASKS for name in getattr(modeling_auto, f"MODEL_FOR_{task}_MAPPING_NAMES")}
    return [*sorted(names - {"timm_backbone", "timm_wrapper"}), *(f"timm/{name}" for name in _TIMM_FAMILIES)]


def _shrink(config: Any, narrow: bool) -> None:
    for name, value in list(vars(config).items()):
        if isinstance(value, transformers.PreTrainedConfig):
            _shrink(value, narrow)
        elif name in _DEPTHS and type(value) is int and narrow:
            setattr(config, name, min(value, 2))
        elif name in _DEPTHS and isinstance(value, list | tuple):
            setattr(config, name, [min(depth, 2) for depth in value])
        elif name in _NARROW and type(value) is int and narrow:
            setattr(config, name, _NARROW[name])
        elif name == "image_size" and type(value) is int and narrow and value >= 4 * _LARGEST_SIDE:
            config.image_size = _LARGEST_SIDE
        elif name == "mask_ratio":
            config.mask_ratio = 0.0


def _side(config: Any) -> int:
    side = getattr(getattr(config, "vision_config", config), "image_size", None)
    return side if isinstance(side, int) else side[0] if side else 224


def _own_features(model: Any, batch: torch.Tensor) -> torch.Tensor:
    """By the call that the library's documentation shows."""
    if hasattr(model, "get_image_embeddings"):
        found = model.get_image_embeddings(batch)
        return found if torch.is_tensor(found) else found[-1]
    if hasattr(model, "get_image_features"):
        return model.get_image_features(batch).last_hidden_state
    if model.config.model_type == "vit_mae":  # in the patches' own order
        return model(
            batch, noise=torch.arange(model.embeddings.patch_embeddings.num_patches)[None].float()
        ).last_hidden_state
    found = model(batch)
    return found.last_hidden_state if "last_hidden_state" in found else found.feature_maps[-1]


def _transformers_model(family: str) -> Any:
    for narrow in (True, False, None):
        try:
            config = transformers.AutoConfig.for_model(family)
            if narrow is not None:
                _shrink(config, narrow)
            kind = transformers.AutoModel if family in modeling_auto.MODEL_MAPPING_NAMES else transformers.AutoBackbone
            with torch.device("meta"):
                if kind.from_config(config).num_parameters() > _MOST_WEIGHTS:
                    continue
            model = kind.from_config(config).eval()
            _own_features(model, torch.zeros(1, 3, _side(config), _side(config)))[0]
        except Exception:  # each family has its own rules for a config
            continue
        return model
    raise NotBuilt


def _timm_model(family: str) -> Any:
    names = timm.list_models(module=family)
    ranked = sorted(names, key=lambda name: [word not in name for word in (*_SMALL_NAMES, "224")])
    return timm.create_model(ranked[0]).eval()


def _holds(ours: torch.Tensor, theirs: torch.Tensor) -> bool:
    """`theirs` is a map with its channels first or last, or tokens with those of no patch before or after."""
    tokens = ours.flatten(1).T
    rows = theirs.flatten(0, -2)
    readings = [theirs.flatten(1).T, rows[-len(tokens) :], rows[: len(tokens)], rows[1 : len(tokens) + 1]]
    slack = 1e-3 * float(theirs.abs().max())
    return any(each.shape == tokens.shape and torch.allclose(each, tokens, atol=slack) for each in readings)


def _input_differs(family: str, model: Any) -> bool:
    """On an image of one colour, which resizing leaves alone."""
    classes = image_processing_auto.IMAGE_PROCESSOR_MAPPING_NAMES.get(family)
    if not classes:
        return False
    processor = getattr(transformers, next(filter(None, classes.values())))()
    image = np.full((96, 96, 3), (200, 90, 30), np.uint8)
    with tempfile.TemporaryDirectory() as folder:
        processor.save_pretrained(folder)
        ours = backbones.Pretrained(family, model, "transformers", list(Path(folder).iterdir()), {})
        fed = ours.normalised(image[None])[0, :, 0, 0]
    theirs = processor(images=image, return_tensors="pt")["pixel_values"][0]
    return not torch.allclose(fed, theirs[:, theirs.shape[1] // 2, theirs.shape[2] // 2].float(), atol=1e-3)


@torch.no_grad()
def verdict(family: str) -> str:
    torch.manual_seed(0)
    own: Callable[[torch.Tensor], Any]
    try:
        if family.startswith("timm/"):
            model = _timm_model(family.removeprefix("timm/"))
            own = model.forward_features
            side = model.pretrained_cfg["input_size"][-1]
        else:
            model = _transformers_model(family)
            own = lambda batch: _own_features(model, batch)  # noqa: E731
            side = _side(model.config)
        batch = torch.randn(1, 3, side, side)
        theirs = own(batch)
        ours = ecaffe.torch.features(model, density=1, size=side).cells(batch)
        if not family.startswith("timm/") and _input_differs(family, model):
            return "WRONG input"
    except NotBuilt:
        return "not built"
    except EcaffeError:
        return "refused"
    branches = [theirs] if torch.is_tensor(theirs) else filter(torch.is_tensor, theirs)  # CrossViT has two
    return "equal" if any(_holds(ours[0], branch[0]) for branch in branches) else "WRONG features"


def main(names: list[str]) -> int:
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    found = defaultdict(list)
    for family in names or families():
        result = verdict(family)
        print(family, result, file=sys.stderr)
        found["timm" if "/" in family else "transformers", result].append(family.removeprefix("timm/"))
    for (library, result), own in sorted(found.items()):
        print(f"{library}, {result}: {len(own)} ({' '.join(own)})")
    return int(any(result.startswith("WRONG") for _, result in found))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
