"""What timm and transformers say of their own models: which part encodes an image, and which output is its map."""

import inspect
from typing import Any

import torch

_MAPS = ("output['last_hidden_state']", "output['feature_maps']")


def is_of_transformers(module: torch.nn.Module) -> bool:
    return type(module).__module__.startswith("transformers.")


def is_of_timm(module: torch.nn.Module) -> bool:
    return type(module).__module__.startswith("timm.") and hasattr(module, "forward_features")


def _takes_images(part: Any) -> bool:
    return isinstance(part, torch.nn.Module) and "pixel_values" in inspect.signature(part.forward).parameters


def image_encoder(module: Any) -> Any:
    """Return a transformers model's vision tower, or else the model without its head."""
    tower = module.get_encoder("image") if hasattr(module, "get_encoder") else module
    bare = getattr(module, "base_model", module)
    parts = (tower, bare, getattr(module, "backbone", None))
    return next((part for part in parts if part is not module and _takes_images(part)), module)


def own_map(module: torch.nn.Module, maps: list[str]) -> str | None:
    """Return the one among the outputs that the library calls the model's features."""
    named = maps if is_of_timm(module) else [name for name in maps if name.startswith(_MAPS)]
    return named[-1] if named else None


def _all_patches(patches: torch.Tensor, noise: object = None) -> tuple[torch.Tensor, None, None]:
    return patches, None, None


def _hides_patches(part: torch.nn.Module) -> bool:
    return type(part).__name__ == "ViTMAEEmbeddings"


def needs_a_copy(module: torch.nn.Module) -> bool:
    """MAE hides patches at random. Swin stops shifting its windows for good once it has seen a small image."""
    return any(_hides_patches(part) or hasattr(part, "set_shift_and_window_size") for part in module.modules())


def show_all_patches(copy: torch.nn.Module) -> None:
    for part in filter(_hides_patches, copy.modules()):
        vars(part)["random_masking"] = _all_patches
