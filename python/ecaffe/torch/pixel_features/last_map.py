"""Finds a backbone's last map, and the image sizes that it takes."""

import inspect
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from ecaffe.errors import EcaffeError, did_you_mean, listing
from ecaffe.geometry import useful_lean
from ecaffe.torch.phases.grids import Grid, Pair, Pixel
from ecaffe.torch.phases.request import Request
from ecaffe.torch.phases.symbols import plain_module_calls
from ecaffe.torch.phases.tensor import Phases
from ecaffe.torch.phases.trees import found_in, named_tensors
from ecaffe.torch.pixel_features import libraries
from ecaffe.torch.planning.outputs import Form, likeliest_form
from ecaffe.torch.planning.passes import called
from ecaffe.torch.planning.runner import PhaseRunner
from ecaffe.torch.planning.stand_ins import stand_in
from ecaffe.torch.planning.trials import Trials
from ecaffe.torch.rules.windows import pair

_USUAL_OUTPUTS = ("output['last_hidden_state']", "output['x_norm_patchtokens']")
_USUAL_SIZES = (224, 256, 384, 448, 512, 128, 96, 64, 32)
_AS_IT_IS = Request(density=(1, 1), average=False, places=True)


class _Reached(Exception):  # noqa: N818  it is no error
    def __init__(self, tensor: torch.Tensor) -> None:
        self.tensor = tensor


def _stop(_: torch.nn.Module, __: Any, output: Any) -> None:
    raise _Reached(found_in(output)[0])


def _can_resample_positions(part: torch.nn.Module) -> bool:
    """timm's plain transformers can, but only if they were built for it."""
    patches = getattr(part, "patch_embed", None)
    return getattr(part, "dynamic_img_size", None) is False and hasattr(patches, "strict_img_size")


def _resample_positions(part: Any) -> None:
    from timm.layers import Format

    part.dynamic_img_size = True
    part.patch_embed.strict_img_size = False
    part.patch_embed.flatten = False
    part.patch_embed.output_fmt = Format.NHWC


class LastMap(torch.nn.Module):
    """The backbone, as a module that returns one map or sequence of tokens."""

    # Modules that 0.3.0 saved have neither.
    has_encoder = False  # it is transformers', which names the part that encodes an image
    runs_on_a_copy = False

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__()
        self.module = module
        self.training = module.training
        self.output: str | None = None  # its name in what the backbone returns
        self.submodule: str | None = None  # or the part that gives it
        self.resamples_positions = False

    def whole_result(self, module: Any, images: torch.Tensor) -> Any:
        if self.has_encoder:
            body = libraries.image_encoder(module)
        else:
            body = getattr(module, "base_model", module) if hasattr(module, "config") else module
        method = "forward_features" if hasattr(body, "forward_features") else "forward"
        takes = inspect.signature(getattr(body, method)).parameters
        options = {"interpolate_pos_encoding": True} if "interpolate_pos_encoding" in takes else {}
        return called(body, method)(images, **options)

    def forward(self, images: torch.Tensor) -> Any:
        if self.submodule is None and not (self.resamples_positions or self.runs_on_a_copy):
            result = self.whole_result(self.module, images)
        else:
            result = self._of_an_edited_copy(images)
        return named_tensors(result)[self.output] if self.output else result

    def _of_an_edited_copy(self, images: torch.Tensor) -> Any:
        """The user's own module stays as it is."""
        module = stand_in(self.module, hooks=True)
        for part in filter(_can_resample_positions, module.modules() if self.resamples_positions else ()):
            _resample_positions(part)
        if self.runs_on_a_copy:
            libraries.show_all_patches(module)
        if self.submodule is not None:
            module.get_submodule(self.submodule).register_forward_hook(_stop)
        try:
            with plain_module_calls():
                result = self.whole_result(module, images)
        except _Reached as reached:
            return reached.tensor
        if self.submodule is not None:
            raise EcaffeError(f"{type(module).__name__} never runs its '{self.submodule}'. Name another output.")
        return result


class _EveryPart(torch.nn.Module):
    """Notes which parts give a map, in the order in which they end."""

    def __init__(self, last_map: LastMap, found: list[str]) -> None:
        super().__init__()
        self.last_map = last_map
        self.note = found.append

    def forward(self, images: torch.Tensor) -> Any:
        module = stand_in(self.last_map.module, hooks=True)
        for name, part in module.named_modules():

            def note(_: Any, __: Any, output: Any, name: str = name) -> None:
                if any(map(_has_positions, found_in(output)[:1])):
                    self.note(name)

            part.register_forward_hook(note)
        return self.last_map.whole_result(module, images)


def _has_positions(tensor: torch.Tensor) -> bool:
    form = likeliest_form(tensor) if isinstance(tensor, Phases) else None
    if form is None or form.kind == "scores" or form.grid.positions == 1:
        return False
    return tensor.dim() == (4 if form.kind == "map" else 3)


def blank_image(module: torch.nn.Module, size: Pair) -> torch.Tensor:
    module = libraries.image_encoder(module) if libraries.is_of_transformers(module) else module
    first = next((part for part in module.modules() if isinstance(part, torch.nn.Conv2d)), None)
    weight = next((each for each in module.parameters() if each.is_floating_point()), torch.empty(0))
    return weight.new_zeros(1, first.in_channels if first else 3, *size)


def _stated_size(module: torch.nn.Module) -> Iterator[Pair]:
    config = getattr(module, "config", None)
    for part in (getattr(config, "vision_config", config), *module.modules()):
        for name in ("img_size", "image_size"):
            size = getattr(part, name, None)
            if isinstance(size, int | tuple | list):
                yield pair(size)
    if size := getattr(module, "pretrained_cfg", {}).get("input_size"):
        yield pair(size[1:])


def _first_trial(last_map: LastMap, size: Pair | None) -> tuple[Pair, dict[str, Phases]]:
    module = last_map.module
    errors = []
    sizes = [size] if size else [(224, 224), *_stated_size(module), *((side, side) for side in _USUAL_SIZES)]
    for tried in dict.fromkeys(sizes):
        try:
            return tried, Trials(last_map, _AS_IT_IS, ((blank_image(module, tried),), {})).at().phases
        except EcaffeError:
            raise
        except Exception as error:  # a module refuses a size in many ways
            errors.append(f"{type(error).__name__}: {error}")
    shape = "x".join(map(str, blank_image(module, sizes[0]).shape))
    raise EcaffeError(
        f"{type(module).__name__} does not run on an image of {shape}: {errors[0][:300]}\n"
        "If it takes one size only, give that (size=224). If it needs more than an image, wrap it in a module that "
        "gives it the rest."
    )


def _say_choice(module: torch.nn.Module, chosen: str) -> None:
    print(f"The features of {type(module).__name__} are taken from {chosen}. output= names others.", file=sys.stderr)


def _choose_output(
    last_map: LastMap, outputs: dict[str, Phases], wanted: str | int | None, size: Pair, asks: bool
) -> None:
    module = last_map.module
    maps = [name for name, tensor in outputs.items() if _has_positions(tensor)]
    if isinstance(wanted, int) and -len(maps) <= wanted < len(maps):
        last_map.output = maps[wanted]
    elif wanted is not None:
        spellings = (wanted, f"output[{wanted!r}]", f"output.{wanted}")
        last_map.output = next((name for name in maps if name in spellings), None)
        if last_map.output is None:
            parts = [name for name, _ in module.named_modules() if name]
            raise EcaffeError(
                f"{type(module).__name__} has no map and no submodule {wanted!r}.{did_you_mean(str(wanted), parts)}\n"
                f"It returns these maps: {listing(maps) or 'none'}."
            )
    elif asks:
        last_map.output = libraries.own_map(module, maps)
        if last_map.output is None:
            raise EcaffeError(
                f"{type(module).__name__}: what its library calls its features is no map of the image that ecaffe can "
                "follow. Choose another backbone, or name a submodule as the output."
            )
    elif maps:
        last_map.output = next((name for name in maps if name in _USUAL_OUTPUTS), maps[-1])
        if len(maps) > 1:
            _say_choice(module, last_map.output)
    else:  # a classifier
        parts = []
        Trials(_EveryPart(last_map, parts), _AS_IT_IS, ((blank_image(module, size),), {})).at()
        if not parts:
            raise EcaffeError(f"{type(module).__name__} has no map of features. Give a backbone that takes images.")
        last_map.submodule = parts[-1]
        _say_choice(module, f"the output of '{last_map.submodule}'")


@dataclass(frozen=True)
class Backbone:
    last_map: LastMap
    stride: Pair
    size: Pair | None  # the only image size that it takes
    grid: Grid  # of its last map
    channels: int
    least: Pair = (0, 0)  # with no `size`, the smallest that it is known to take

    @property
    def first(self) -> Pixel:
        """The pixel on which its windows centre the first position."""
        return self.grid.first

    @property
    def first_as_trained(self) -> Pixel:
        """The same, with the lean of its trained kernels."""
        axes = zip(self.grid.lean, self.first, self.stride)
        rows, cols = (first + useful_lean(lean, first, stride) for lean, first, stride in axes)
        return rows, cols


def _form_at(last_map: LastMap, size: Pair) -> tuple[Form, int]:
    """With its channels."""
    arguments: Any = (blank_image(last_map.module, size),), {}
    (layout,) = PhaseRunner(_AS_IT_IS).plan(last_map, arguments).layouts.values()
    shape = Trials(last_map, _AS_IT_IS, arguments).at().phases["output"].shape
    return layout.form, layout.form.as_map(torch.empty(shape, device="meta")).shape[1]


def _takes(last_map: LastMap, size: Pair, form: Form) -> bool:
    """Whether it runs at another size than the `form`'s, and does not just resize the image."""
    try:
        outcome = Trials(last_map, _AS_IT_IS, ((blank_image(last_map.module, size),), {})).at()
    except Exception:  # a module refuses a size in many ways
        return False
    found = likeliest_form(outcome.phases["output"])
    return found is not None and found.grid.step == form.grid.step and found.grid.size != form.grid.size


def _of_any_size(last_map: LastMap, tried: Pair, form: Form, channels: int) -> Backbone | None:
    rows, cols = stride = form.grid.stride
    whole = -(-tried[0] // rows) * rows, -(-tried[1] // cols) * cols
    if not _takes(last_map, (whole[0] + rows, whole[1] + 3 * cols), form):
        return None
    smallest = 2 * rows, 2 * cols  # one position would not show that it is a map
    least = smallest if _takes(last_map, smallest, form) else whole
    return Backbone(last_map, stride, None, form.grid, channels, least)


def backbone_of(
    module: torch.nn.Module, output: str | int | None, size: Pair | None, asks_library: bool = True
) -> Backbone:
    last_map = LastMap(module)
    last_map.has_encoder = asks_library and libraries.is_of_transformers(module)
    last_map.runs_on_a_copy = asks_library and libraries.needs_a_copy(module)
    asks = last_map.has_encoder or (asks_library and libraries.is_of_timm(module))
    if isinstance(output, str) and output and output in dict(module.named_modules()):
        last_map.submodule = output
    tried, outputs = _first_trial(last_map, size)
    if last_map.submodule is None:
        _choose_output(last_map, outputs, output, tried, asks)
    form, channels = _form_at(last_map, tried)
    if form.kind == "scores":
        raise EcaffeError(f"The output of '{output}' in {type(module).__name__} is no map. Name an earlier layer.")
    found = None if size else _of_any_size(last_map, tried, form, channels)
    if not found and not size and any(map(_can_resample_positions, module.modules())):
        last_map.resamples_positions = True
        found = _of_any_size(last_map, tried, form, channels)
        last_map.resamples_positions = found is not None
    return found or Backbone(last_map, form.grid.stride, tried, form.grid, channels)
