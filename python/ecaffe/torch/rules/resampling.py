"""Rules for operations that give a map another size."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from ecaffe.torch.phases.grids import Pair
from ecaffe.torch.phases.tensor import Phases, Place
from ecaffe.torch.rules.calls import Call
from ecaffe.torch.rules.windows import has_size, map_size, on_maps, pair, placed, pooled, regridded, with_stride


@on_maps
def adaptive_pool2d(call: Call, before: Place) -> Phases:
    wanted = call.argument(1, "output_size")
    wanted = tuple(wanted) if isinstance(wanted, Sequence) else (wanted, wanted)
    if None not in wanted and pair(wanted) == (1, 1):
        return pooled(call, before)
    changes_nothing = None not in wanted and has_size(call.input, wanted)
    result: Phases = call.folded(before if changes_nothing else call.unordered())
    call.run.atlas.note_bins(map_size(result))
    return result


def _upsampled(call: Call, before: Place, factors: Pair) -> Phases:
    call.run.upsamples |= factors != (1, 1) and not before.pooled
    return regridded(call.folded(before), before, [Fraction(1, factor) for factor in factors])


@on_maps
def conv_transpose2d(call: Call, before: Place) -> Phases:
    stride = pair(call.argument(3, "stride", 1))
    pad = pair(call.argument(4, "padding", 0))
    kernel = pair(call.argument(1, "weight").shape[2:])
    rows, cols = ((pad[axis] - (kernel[axis] - 1) / 2) / stride[axis] for axis in (0, 1))
    return placed(_upsampled(call, before, stride), before, (rows, cols))


@on_maps
def pixel_shuffle(call: Call, before: Place) -> Phases:
    return _upsampled(call, before, pair(call.argument(1, "upscale_factor")))


@on_maps
def pixel_unshuffle(call: Call, before: Place) -> Phases:
    return with_stride(call, before, pair(call.argument(1, "downscale_factor")))


@on_maps
def interpolate(call: Call, before: Place) -> Phases:
    """Only a whole factor with the corners not aligned treats every position alike."""
    x = call.input
    old = map_size(call.input)
    new = pair(call.tried().shape[2:])
    if before.pooled:
        repeated = [axis for axis in (-2, -1) if old[axis] == 1]
        result: Phases = call.folded(replace(before, uniform=frozenset(repeated)))
        return result
    scales = call.kwargs.get("scale_factor") or 1
    has_whole_scales = all(scale == int(scale) for scale in (scales if isinstance(scales, Sequence) else [scales]))
    is_whole = has_whole_scales and not (call.kwargs.get("align_corners") or new[0] % old[0] or new[1] % old[1])
    if not is_whole and new != old:
        call.run.upsamples |= new[0] > old[0] or new[1] > old[1]
        resized: Phases = call.folded(call.unordered())
        return resized
    factors = new[0] // old[0], new[1] // old[1]
    result = _upsampled(call, before, factors)
    if result.count > 1 and any(before.period):  # a captured graph shares its phases only where the factor holds
        has_size(result, (x.sizes[2] * factors[0], x.sizes[3] * factors[1]))
    return result


RULES = {
    "adaptive_avg_pool2d": adaptive_pool2d,
    "adaptive_max_pool2d": adaptive_pool2d,
    "conv_transpose2d": conv_transpose2d,
    "interpolate": interpolate,
    "pixel_shuffle": pixel_shuffle,
    "pixel_unshuffle": pixel_unshuffle,
}
