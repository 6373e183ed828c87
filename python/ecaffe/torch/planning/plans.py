"""What a call must compute: the shifts of every output, and whether they share the early layers."""

from dataclasses import dataclass, replace

from ecaffe.errors import EcaffeError
from ecaffe.geometry import pair_text
from ecaffe.torch.phases.grids import Pair
from ecaffe.torch.phases.shifts import APART, Need, common_period, grid_of_shifts
from ecaffe.torch.phases.tensor import Phases, Traversal
from ecaffe.torch.planning.layouts import OutputLayout, layout_of
from ecaffe.torch.planning.passes import Outcome, Pass
from ecaffe.torch.planning.stand_ins import has_users_hooks
from ecaffe.torch.planning.trials import OutputForms


@dataclass(frozen=True)
class Plan:
    layouts: dict[str, OutputLayout]
    periods: dict[str, Pair]
    apart: str  # why every shift runs from the image on; empty where they share the early layers
    aligned: bool

    def _image_period(self) -> Pair:
        """Aligned phases shift the image itself by what is less than their step."""
        if self.apart or not self.aligned:
            return APART if self.apart else (1, 1)
        return min((layout.step for layout in self.layouts.values() if len(layout.shifts) > 1), default=(1, 1))

    def passes(self, at_once: int | None, hooked: bool) -> list[Pass]:
        start = self._image_period()
        needs = [Need(common_period(start, self.periods[name]), each.shifts) for name, each in self.layouts.items()]
        shifts = sorted({shift for need in needs for shift in need.shifts})
        if at_once is None or at_once >= len(shifts):
            if hooked and self.aligned:  # a hook on a fine layer gets the map of the image as it is
                needs.append(Need(start, ((0, 0),)))
            return [Pass(tuple(needs), start, self.aligned)]
        passes = []
        for first in range(0, len(shifts), at_once):
            some = shifts[first : first + at_once]
            own = [Need(need.period, tuple(shift for shift in need.shifts if shift in some)) for need in needs]
            passes.append(Pass(tuple(need for need in own if need.shifts), start, self.aligned, partial=True))
        return passes


def _gives_its_mean(layouts: dict[str, OutputLayout], phases: dict[str, Phases], run: Traversal) -> bool:
    """Whether the module upsamples to what was asked for, so that interleaving has nothing to add."""
    maps = {name: layout for name, layout in layouts.items() if layout.form.kind != "scores"}
    counted = maps if run.request.align else layouts
    if not maps or not run.request.average or any(len(layout.shifts) > 1 for layout in counted.values()):
        return False
    last_grids = [(phases[name].place.grid, layout.form.grid) for name, layout in maps.items()]
    upsamples = run.upsamples or any(last and last.step > own.step for last, own in last_grids)
    inner = run.atlas.coarsest()
    return upsamples and any(own > wanted for own, wanted in zip(inner, run.request.step_for(inner)))


def _averaged(layouts: dict[str, OutputLayout], phases: dict[str, Phases], run: Traversal) -> dict[str, OutputLayout]:
    opening = f"cannot make {type(run.module).__name__} dense: its"
    inner = run.atlas.coarsest()
    step = run.request.step_for(inner)
    counts = -(-inner[0] // step[0]), -(-inner[1] // step[1])
    unit = common_period(*(each.form.grid.stride for each in layouts.values() if each.form.kind != "scores"))
    if any(count > 1 and pixels % length for count, pixels, length in zip(counts, step, unit)):
        raise EcaffeError(
            f"{opening} output has stride {pair_text(unit)}, so phases that are {pair_text(step)} pixels apart have "
            f"no mean.\nGive an output stride that {pair_text(unit)} divides."
        )
    for name, tensor in phases.items():
        if not tensor.is_floating_point():
            raise EcaffeError(f"{opening} {name} holds whole numbers, which have no mean.\nHave it return the scores.")
    shifts = grid_of_shifts(counts, step, align=True, units=unit)
    return {name: OutputLayout(each.form, counts, step, shifts, averaged=True) for name, each in layouts.items()}


def _why_apart(layouts: dict[str, OutputLayout], run: Traversal) -> str:
    if not run.request.share:
        return "that was asked for"
    if any(layout.averaged for layout in layouts.values()):
        return "the module gives their mean"
    needed = [max(each.density[i] * each.step[i] * (each.density[i] > 1) for each in layouts.values()) for i in (0, 1)]
    for obstacle in run.obstacles.values():
        too_few = obstacle.period[0] < needed[0] or obstacle.period[1] < needed[1]
        # One layer is not worth sharing, and its border differs.
        if too_few or obstacle.strides_before <= 1 or run.request.align:
            return f"{obstacle.cause} tells positions apart"
    # No aligned phase need be the original itself, so some positions must be beyond the border's reach.
    if run.request.align and run.statistic:
        return f"{run.statistic} takes in a whole map"
    return "the module has one stride" if run.request.align and run.strides <= 1 else ""


def plan_of(outcome: Outcome, output_forms: OutputForms) -> Plan:
    run = outcome.run
    phases = outcome.phases
    opening = f"cannot make {type(run.module).__name__} dense:"
    if not phases:
        raise EcaffeError(
            f"{opening} it returns no tensor that depends on the image.\n"
            "Return tensors, or lists, dicts or dataclasses of them."
        )
    forms = {name: output_forms.form_of(name, tensor) for name, tensor in phases.items()}
    layouts = {name: layout_of(form, run.request, f"{opening} its {name}") for name, form in forms.items()}
    is_mean = _gives_its_mean(layouts, phases, run)
    if is_mean:
        layouts = _averaged(layouts, phases, run)
    periods = {name: tensor.place.period for name, tensor in phases.items()}
    return Plan(layouts, periods, _why_apart(layouts, run), aligned=run.request.align or is_mean)


def corrected(planned: Plan, outcome: Outcome, output_forms: OutputForms) -> Plan:
    """What a real pass showed, which may differ from the trial where there are hooks, or after an edit."""
    found = plan_of(outcome, output_forms)
    if planned.apart:  # such a pass meets no obstacle
        return replace(found, apart=planned.apart)
    if not found.apart:
        return found
    reaches_an_output = APART in found.periods.values() or outcome.run.writes_by_position
    if found.aligned == planned.aligned and not reaches_an_output and has_users_hooks(outcome.run.module):
        return replace(found, apart="")  # what a hook does with a map leaves the sharing alone
    return found
