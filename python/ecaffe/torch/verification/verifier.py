"""Checks every phase of every output of a dense module against the original on the shifted image."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from ecaffe.equivalence import TOLERANCE, BlobCheck, Verification
from ecaffe.errors import EcaffeError, listing
from ecaffe.geometry import size_text
from ecaffe.torch.dense import Dense
from ecaffe.torch.devices import float32_as
from ecaffe.torch.phases.grids import Pair
from ecaffe.torch.phases.shifts import APART, common_period
from ecaffe.torch.phases.trees import Arguments, found_in, named_tensors, substituted
from ecaffe.torch.planning.layouts import OutputLayout
from ecaffe.torch.planning.outputs import Form
from ecaffe.torch.planning.passes import Pass, called, image_axes, image_in
from ecaffe.torch.planning.plans import Plan
from ecaffe.torch.planning.stand_ins import in_eval_mode
from ecaffe.torch.verification.reference import Reference, WholeMap, original_on, whole_maps_of, window_of

_TOLERANCES = {torch.float64: 1e-9, torch.float16: 1e-2, torch.bfloat16: 5e-2}
_BORDERS_SHARE = 0.25  # of the tolerance: a position that the border moves by less is out of its reach
_GROWTH = 1.4
_LARGEST_SIDE = 1024
_MOST_WORK = 6 * 10**12  # parameters times pixels, of an enlarged example; a larger net is checked layer by layer
_MOST_BYTES = 2**32  # of the whole maps that are kept at once, if every phase had its own
Region = tuple[slice, slice]
_EVERYWHERE: Region = (slice(None), slice(None))


def _tolerance(values: torch.Tensor) -> float:
    return _TOLERANCES.get(values.dtype, TOLERANCE)


def _gaps(got: torch.Tensor, wanted: torch.Tensor) -> torch.Tensor:
    """rows x columns: each position's largest difference, as a share of the range of what is wanted."""
    exact = torch.float64 if wanted.dtype in (torch.float64, torch.int64) else torch.float32
    got = got.to(exact)
    wanted = wanted.to(exact)
    low, high = map(float, wanted.aminmax())
    scale = max(high - low, abs(low), abs(high)) or 1
    return (got - wanted).abs_().reshape(-1, *got.shape[-2:]).amax(0).cpu() / scale


def _without_padding(positions: torch.Tensor) -> torch.Tensor:
    """A map that goes into a max pooling may be padded with minus infinity."""
    return positions.masked_fill(positions == -math.inf, 0) if positions.is_floating_point() else positions


def _longest_run(flags: list[bool], trim: int) -> slice:
    best = (0, 0)
    start = 0
    for index, flag in enumerate([*flags, False]):
        if not flag:
            best = max(best, (index - start, start))
            start = index + 1
    length, first = best
    return slice(first + trim, max(first + length - trim, first + trim))


def _unreached(still: torch.Tensor, shifted: torch.Tensor, axis: int, positions: int, trim: int) -> slice:
    """The rows (axis 0) or columns in which a shift by whole strides has only moved the map."""
    length = still.shape[axis - 2] - positions
    if length < 1:
        return slice(0, 0)
    gaps = _gaps(shifted.narrow(axis - 2, 0, length), still.narrow(axis - 2, positions, length)).amax(1 - axis)
    return _longest_run((gaps <= _BORDERS_SHARE * _tolerance(still)).tolist(), trim)


@dataclass
class _Case:
    """The inputs at one size, and where on each shared map the phases must equal the shifted original."""

    arguments: Arguments
    plan: Plan
    stepwise: bool = False
    regions: dict[str | int, Region] = field(default_factory=dict)  # by an output's name, or a whole map's number
    whole_bytes: int = 0  # of one phase of all whole maps
    statistic: str = ""  # the first operation that takes one

    @property
    def size(self) -> Pair:
        height, width = image_in(self.arguments).shape[2:]
        return height, width

    @property
    def covered_axes(self) -> list[int]:
        """Those along which the border reaches all of some map."""
        spans = [[region[axis] for region in self.regions.values()] for axis in (0, 1)]
        return [
            axis for axis in (0, 1) if any(span.stop is not None and span.start >= span.stop for span in spans[axis])
        ]


class _Verifier:
    def __init__(self, module: torch.nn.Module, dense: Dense, size: Pair) -> None:
        self.dense = dense
        self.request = dense._request
        self.call = called(module, self.request.method)
        self.report = Verification(size)
        self.checks: dict[str, BlobCheck] = {}

    def differs(self, name: str, difference: str) -> None:
        if self.report.ok:
            self.report.layer = name
            self.report.difference = difference

    def compare(self, name: str, got: torch.Tensor, wanted: torch.Tensor, region: Region, where: str) -> int:
        """Both have their rows and columns last. Returns the number of positions that were compared."""
        if got.shape != wanted.shape:
            self.differs(name, f"it is {size_text(got.shape)} {where}, and the original {size_text(wanted.shape)}")
            return 0
        if not wanted.numel():
            return 0
        gaps = _gaps(got, wanted)
        error = float(gaps[region].max())
        if not (gaps.isfinite().all() and math.isfinite(error)):
            self.differs(name, f"it has NaN or infinite values {where}; check the weights")
        elif error > _tolerance(wanted):
            self.differs(name, f"its values differ by {error:.2g} of their range {where}")
        if name in self.checks:
            self.checks[name].error = max(self.checks[name].error, error)
        return gaps[region].numel()

    def original(self, case: _Case, shift: Pair, whole_maps: list[WholeMap]) -> Reference:
        shifted = window_of(case.arguments, shift, case.size, reflect=case.plan.aligned)
        return original_on(self.call, shifted, whole_maps, shift)

    def run_dense(self, arguments: Arguments) -> tuple[dict[str, torch.Tensor], Plan]:
        args, kwargs = substituted(arguments, torch.clone)
        got = named_tensors(self.dense(*args, **kwargs))
        return got, self.dense._engine.plan(self.dense.module, arguments)

    def check_shapes(self, case: _Case, got: dict[str, torch.Tensor]) -> None:
        wanted = self.original(case, (0, 0), []).outputs
        for name in sorted(got.keys() ^ wanted.keys()):
            self.differs(name, f"the {'original' if name in got else 'dense module'} has no such output")
        for name in [name for name in got if name in wanted]:
            values = wanted[name]
            layout = case.plan.layouts.get(name)
            if layout is None:  # it does not depend on the image
                self.compare(name, got[name][..., None, None], values[..., None, None], _EVERYWHERE, "as a whole")
                continue
            check = BlobCheck(name, name, list(values.shape), list(got[name].shape), list(layout.density))
            check.constant = values.numel() > 1 and bool(values.min() == values.max())
            self.checks[name] = check
            self.report.blobs.append(check)
        if self.report.ok and all(check.constant for check in self.checks.values()):
            self.report.difference = "every output is constant, so nothing was shown; check the weights and the image"

    def find_regions(self, arguments: Arguments, plan: Plan, stepwise: bool) -> _Case:
        """A shift by the original's stride changes nothing but what the border reaches."""
        case = _Case(arguments, plan, stepwise)
        if plan.apart or all(len(layout.shifts) == 1 for layout in plan.layouts.values()):
            return case
        whole_maps = whole_maps_of(self.dense.module, self.request, arguments, Pass(), stepwise)
        case.whole_bytes = sum(whole.phases.values.nbytes for whole in whole_maps)
        case.statistic = whole_maps[0].phases.run.statistic if whole_maps else ""
        forms: dict[str | int, Form] = {number: whole.form for number, whole in enumerate(whole_maps)}
        forms |= {
            name: layout.form
            for name, layout in plan.layouts.items()
            if plan.periods[name] != APART and layout.form.kind == "map"
        }
        periods = [whole.phases.place.period for whole in whole_maps] + list(plan.periods.values())
        stride = common_period(*(period for period in periods if period != APART), (1, 1))
        still = self.original(case, (0, 0), whole_maps)
        spans: dict[str | int, list[slice]] = {key: [] for key in forms}
        for axis, shift in enumerate([(stride[0], 0), (0, stride[1])]):
            shifted = self.original(case, shift, whole_maps)
            for key, form in forms.items():
                before, after = (_without_padding(form.as_map(each.map_of(key))) for each in (still, shifted))
                positions = int(stride[axis] / form.grid.step[axis])
                is_shifted = any(shift[axis] for layout in plan.layouts.values() for shift in layout.shifts)
                trim = positions if plan.aligned else 0  # aligned phases go backwards too
                spans[key].append(_unreached(before, after, axis, positions, trim) if is_shifted else slice(None))
        case.regions = {key: (rows, cols) for key, (rows, cols) in spans.items()}
        return case

    def enlarged(self, case: _Case) -> _Case | None:
        """The example, continued by its reflections. None if that is too large, or the module takes no such size."""
        strides = common_period(*(layout.form.grid.stride for layout in case.plan.layouts.values()))
        size = list(case.size)
        for axis in case.covered_axes:
            size[axis] += max(round(size[axis] * (_GROWTH - 1) / strides[axis]), 2) * strides[axis]
        work = size[0] * size[1] * sum(parameter.numel() for parameter in self.dense.parameters())
        if (work > _MOST_WORK and not case.stepwise) or any(
            new > max(old, _LARGEST_SIDE) for old, new in zip(case.size, size)
        ):
            return None
        arguments = case.arguments
        if len(found_in(arguments)) == 1:
            arguments = substituted(arguments, lambda images: images[:1])
        arguments = window_of(arguments, (0, 0), (size[0], size[1]), reflect=True)
        try:
            return self.find_regions(arguments, self.dense._engine.plan(self.dense.module, arguments), case.stepwise)
        except (RuntimeError, AssertionError, ValueError, EcaffeError):
            return None

    def check_phase(self, case: _Case, got: dict[str, torch.Tensor], shift: Pair, whole_maps: list[WholeMap]) -> None:
        is_lattice = shift == (0, 0)
        where = "on the original's lattice" if is_lattice else f"on the image shifted by {size_text(shift)}"
        regions = {} if is_lattice else case.regions
        wanted = self.original(case, shift, whole_maps)
        for number, whole in enumerate(whole_maps):
            both = wanted.map_of(number), whole.as_shifted(shift)
            own, dense = (_without_padding(whole.form.as_map(positions)) for positions in both)
            self.compare(whole.name, dense, own, regions.get(number, _EVERYWHERE), where)
        for name, layout in case.plan.layouts.items():
            if shift not in layout.shifts:
                continue
            row, col = divmod(layout.shifts.index(shift), layout.density[1])
            phase = layout.as_map(got[name], self.request.maps)[..., row :: layout.density[0], col :: layout.density[1]]
            own = wanted.outputs[name]
            count = self.compare(name, phase, layout.form.as_map(own), regions.get(name, _EVERYWHERE), where)
            if is_lattice:
                self.checks[name].lattice_positions = self.checks[name].lattice_positions or count
            else:
                self.checks[name].shifted_positions += count
            if layout.form.kind == "tokens" and (row, col) == (0, 0) and not self.request.maps:
                self.check_extra_tokens(name, layout, got[name], own, where)

    def check_extra_tokens(
        self, name: str, layout: OutputLayout, got: torch.Tensor, own: torch.Tensor, where: str
    ) -> None:
        def extra(tokens: torch.Tensor, form: Form) -> torch.Tensor:
            return torch.cat([tokens[:, : form.leading], tokens[:, form.leading + form.grid.positions :]], 1)

        self.compare(name, extra(got, layout.form.denser(layout.density)), extra(own, layout.form), _EVERYWHERE, where)

    def whole_maps_by_shift(self, case: _Case) -> Iterator[tuple[Pair, list[WholeMap]]]:
        """All phases of every such map may not fit in memory; a pass for each shift does."""
        shifts = sorted({shift for layout in case.plan.layouts.values() for shift in layout.shifts})
        if not case.whole_bytes:
            yield from ((shift, []) for shift in shifts)
            return
        at_once = max(_MOST_BYTES // case.whole_bytes, 1)
        for first, each in zip(range(0, len(shifts), at_once), case.plan.passes(at_once, hooked=False)):
            whole_maps = whole_maps_of(self.dense.module, self.request, case.arguments, each, case.stepwise)
            yield from ((shift, whole_maps) for shift in shifts[first : first + at_once])

    def check_phases(self, case: _Case, got: dict[str, torch.Tensor]) -> None:
        if case.whole_bytes:
            cause = f"As {case.statistic} takes in a whole map, the border touches every position"
            if case.stepwise:
                cause = (
                    "The border reaches every position of the largest image that was run, so every layer was checked"
                )
            self.report.notes.append(
                f"{cause}. The maps that go in were compared away from the border, and the original went on from the "
                "dense module's."
            )
        for shift, whole_maps in self.whole_maps_by_shift(case):
            self.check_phase(case, got, shift, whole_maps)
            if not self.report.ok:
                return

    def check_means(self, case: _Case, got: dict[str, torch.Tensor]) -> None:
        layouts = case.plan.layouts
        means = {name: layout.as_map(got[name], self.request.maps) for name, layout in layouts.items()}
        totals = {name: torch.zeros_like(mean) for name, mean in means.items()}
        counts = {name: mean.new_zeros(mean.shape[-2:]) for name, mean in means.items()}
        for number, shift in enumerate(next(iter(layouts.values())).shifts):
            wanted = self.original(case, shift, []).outputs
            for name, layout in layouts.items():
                positions = layout.form.as_map(wanted[name])
                move = (0, 0) if layout.form.kind == "scores" else layout.moves[number]
                into = [slice(max(by, 0), max(size + by, 0)) for by, size in zip(move, positions.shape[-2:])]
                out_of = [slice(max(-by, 0), max(size - by, 0)) for by, size in zip(move, positions.shape[-2:])]
                totals[name][..., into[0], into[1]] += positions[..., out_of[0], out_of[1]]
                counts[name][into[0], into[1]] += 1
        for name, mean in means.items():
            wanted_mean = totals[name] / counts[name].clamp(min=1)
            where = "from the mean over the shifted images"
            self.checks[name].shifted_positions = self.compare(name, mean, wanted_mean, _EVERYWHERE, where)

    def large_enough(self, first: _Case, stepwise: bool) -> _Case | None:
        case: _Case | None = self.find_regions(first.arguments, first.plan, stepwise)
        while case and case.covered_axes:
            case = self.enlarged(case)
        return case

    def check_new_positions(self, first: _Case, got: dict[str, torch.Tensor]) -> None:
        case = self.large_enough(first, stepwise=False) or self.large_enough(first, stepwise=True)
        if case is None:
            self.report.undecided = True
            self.report.difference = (
                f"the border reaches every position at {size_text(first.size)}, and at every larger size that could be "
                "run, so no new position was compared"
            )
            return
        if case.size != first.size:
            self.report.notes.append(
                f"The border reaches every position at {size_text(first.size)}, so the new ones were compared on the "
                f"example enlarged to {size_text(case.size)}."
            )
            got, plan = self.run_dense(case.arguments)
            case = replace(case, plan=plan)
        self.check_phases(case, got)

    def check(self, arguments: Arguments) -> None:
        got, plan = self.run_dense(arguments)
        case = _Case(arguments, plan)
        layouts = plan.layouts.values()
        self.check_shapes(case, got)
        if not self.report.ok:
            return
        if any(layout.averaged for layout in layouts):
            self.check_means(case, got)
            self.report.notes.append("The module upsamples, so it gives the mean of its aligned phases.")
            return
        self.check_phase(case, got, (0, 0), [])
        if all(len(layout.shifts) == 1 for layout in layouts):
            self.report.notes.append("There is no stride to remove: the module is already that dense.")
        elif self.report.ok:
            self.check_new_positions(case, got)
            if plan.apart:
                self.report.notes.append(
                    f"The phases share no work, as {plan.apart}. Each is the original on the shifted image, border "
                    "and all."
                )


def _with_a_telling_image(arguments: Arguments, notes: list[str]) -> Arguments:
    image = image_in(arguments)
    if not image.is_floating_point() or not torch.equal(image.amin((2, 3)), image.amax((2, 3))):
        return arguments
    notes.append("The example is of one colour, in which all phases look alike, so noise was added to it.")
    noise = torch.rand(image.shape, generator=torch.Generator().manual_seed(0)).to(image)
    noisy: Arguments = substituted(arguments, lambda tensor: tensor + noise if tensor is image else tensor)
    return noisy


def _notes_on_guesses(dense: Dense, arguments: Arguments) -> Iterator[str]:
    image = image_in(arguments)
    still = [size_text(x.shape) for x in found_in(arguments) if x.dim() > 2 and not image_axes(x, image)]
    if still:
        yield f"An input that lacks the image's size is not shifted with it: {listing(still)}."
    if dense._engine.output_forms(arguments).one_size_only:
        yield "The module takes one image size only, so its outputs were taken for maps or tokens by their sizes."


def verify(module: torch.nn.Module, dense: Dense, example: Any) -> Verification:
    """Run both modules in eval mode, and compare every phase of every output with the original on shifted input.

    Where the border reaches every position, the example is enlarged until it does not. That takes one pass of the
    original for each phase, on an image about as large as what one position sees.

    Args:
        module: the original.
        dense: what `densify` made of it.
        example: the input: a tensor, a tuple of arguments, or a dict of keyword arguments.

    Returns:
        The report that `ecaffe.verify` gives. It is true only if every phase was compared and none differs.

    Example:
        print(ecaffe.torch.verify(module, dense, torch.randn(1, 3, 512, 512)).summary())
    """
    if not isinstance(dense, Dense):
        raise EcaffeError("verify's second argument is not a dense module. Give what ecaffe.torch.densify returned.")
    arguments: Arguments = ((example,), {})
    if isinstance(example, tuple):
        arguments = (example, {})
    elif hasattr(example, "keys"):
        arguments = ((), dict(example))
    height, width = image_in(arguments).shape[2:]
    verifier = _Verifier(module, dense, (height, width))
    try:
        with in_eval_mode(module), in_eval_mode(dense), torch.no_grad(), float32_as("float32"):
            verifier.check(_with_a_telling_image(arguments, verifier.report.notes))
    finally:
        torch.clear_autocast_cache()  # it would hand the next pass weights that have no gradient
    verifier.report.notes += _notes_on_guesses(dense, arguments)
    return verifier.report
