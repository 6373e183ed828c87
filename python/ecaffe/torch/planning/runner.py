"""Runs a module densely: it plans once for each image size, and runs the original's own code on the phases."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from ecaffe.errors import EcaffeError
from ecaffe.torch.phases.grids import Pair
from ecaffe.torch.phases.request import Request
from ecaffe.torch.phases.symbols import example_shape, is_traced, with_examples
from ecaffe.torch.phases.trees import Arguments, mapped, substituted
from ecaffe.torch.planning.layouts import phases_by_shift
from ecaffe.torch.planning.passes import DETECTOR, Pass, image_in, run_pass
from ecaffe.torch.planning.plans import Plan, corrected, plan_of
from ecaffe.torch.planning.stand_ins import has_users_hooks
from ecaffe.torch.planning.trials import OutputForms, Trials, same_random_numbers_afterwards

_KEPT_PLANS = 256


def _key(arguments: Arguments, described: Callable[[torch.Tensor], Any]) -> str:
    args, kwargs = with_examples(substituted(arguments, described))
    return repr((args, sorted(kwargs.items())))


def _check_module(module: torch.nn.Module) -> None:
    for name, part in module.named_modules():
        if type(part).__name__ == "GeneralizedRCNNTransform":  # every detector of torchvision begins with it
            raise EcaffeError(DETECTOR)
        state = vars(part)
        if torch.is_grad_enabled() and (state.get("_backward_hooks") or state.get("_backward_pre_hooks")):
            raise EcaffeError(
                f"cannot make '{name}' ({type(part).__name__}) dense: its backward hook cannot follow the phases.\n"
                "In a forward hook, call output.register_hook or output.retain_grad, and take "
                "ecaffe.torch.dense_of the gradient."
            )


def _takes_batch_statistics(module: torch.nn.Module) -> bool:
    return any(part.training and isinstance(part, torch.nn.modules.batchnorm._NormBase) for part in module.modules())


@dataclass
class _Done:
    """What is kept of a partial pass."""

    result: Any  # with empty tensors in the places of the phases
    phases: dict[str, dict[Pair, torch.Tensor]]
    found: Plan


class PhaseRunner:
    def __init__(self, request: Request) -> None:
        self.request = request
        self._parts: list[tuple[str, str]] = []
        self._plans: dict[str, Plan] = {}
        self._output_forms: dict[str, OutputForms] = {}

    def output_forms(self, arguments: Arguments) -> OutputForms:
        return self._output_forms.setdefault(_key(arguments, torch.Tensor.dim), OutputForms({}))

    def plans(self) -> list[Plan]:
        """Return the plans of the calls so far."""
        return list(self._plans.values())

    def _plan_key(self, module: torch.nn.Module, arguments: Arguments) -> str:
        return f"{module.training} {_key(arguments, lambda tensor: tuple(example_shape(tensor.shape[1:])))}"

    def plan(self, module: torch.nn.Module, arguments: Arguments) -> Plan:
        parts = [(name, type(part).__name__) for name, part in module.named_modules()]
        if parts != self._parts or len(self._plans) >= _KEPT_PLANS:
            self._parts = parts
            self._plans = {}
            self._output_forms = {}
        key = self._plan_key(module, arguments)
        plan = self._plans.get(key)
        if plan is None:
            trials = Trials(module, self.request, arguments)
            output_forms = self.output_forms(arguments)
            first = trials.at()
            output_forms.learn(trials, first)
            plan = self._plans[key] = plan_of(first, output_forms)
        return plan

    def _in_one_pass(self, module: torch.nn.Module, arguments: Arguments, plan: Plan, shifts: Pass) -> tuple[Any, Plan]:
        outcome = run_pass(module, self.request, arguments, shifts)
        found = corrected(plan, outcome, self.output_forms(arguments))
        phases = outcome.phases
        is_enough = all(layout.is_held_by(phases[name]) for name, layout in found.layouts.items())
        if not is_enough or (found.apart, found.aligned) != (plan.apart, plan.aligned):
            return None, found

        def dense(name: str, tensor: torch.Tensor) -> torch.Tensor:
            if name not in phases:
                return tensor
            return found.layouts[name].following(image_in(arguments)).assembled_from(phases[name], self.request.maps)

        return mapped(outcome.result, dense), found

    def _partial_pass(self, module: torch.nn.Module, arguments: Arguments, plan: Plan, shifts: Pass) -> _Done:
        outcome = run_pass(module, self.request, arguments, shifts)
        found = corrected(plan, outcome, self.output_forms(arguments))
        phases = {name: phases_by_shift(tensor) for name, tensor in outcome.phases.items()}
        return _Done(mapped(outcome.result, lambda name, x: torch.empty(0) if name in phases else x), phases, found)

    def _partial_passes(
        self, module: torch.nn.Module, arguments: Arguments, plan: Plan, passes: list[Pass]
    ) -> Iterator[_Done]:
        image = image_in(arguments)
        for shifts in passes:
            # Every pass draws the same random numbers, and the backward pass computes each again in its turn.
            with nullcontext() if shifts is passes[-1] else same_random_numbers_afterwards(image):
                if torch.is_grad_enabled() and not is_traced(image):
                    done = checkpoint(self._partial_pass, module, arguments, plan, shifts, use_reentrant=False)
                else:
                    done = self._partial_pass(module, arguments, plan, shifts)
            yield done

    def _in_turns(
        self, module: torch.nn.Module, arguments: Arguments, plan: Plan, passes: list[Pass]
    ) -> tuple[Any, Plan]:
        done = list(self._partial_passes(module, arguments, plan, passes))
        found = done[0].found
        phases = {
            name: {shift: phase for each in reversed(done) for shift, phase in each.phases[name].items()}
            for name in found.layouts
        }
        is_enough = all(phases[name].keys() >= set(layout.shifts) for name, layout in found.layouts.items())
        if not is_enough or (found.apart, found.aligned) != (plan.apart, plan.aligned):
            return None, found

        def dense(name: str, tensor: torch.Tensor) -> torch.Tensor:
            if name not in phases:
                return tensor
            return found.layouts[name].following(image_in(arguments)).assembled(phases[name], self.request.maps)

        return mapped(done[0].result, dense), found

    def run(self, module: torch.nn.Module, arguments: Arguments) -> tuple[Any, Plan]:
        """The dense result, and the plan that it followed."""
        _check_module(module)
        plan = self.plan(module, arguments)
        batch, _, height, width = example_shape(image_in(arguments).shape)
        at_once = self.request.at_once(batch * height * width, _takes_batch_statistics(module))
        for _ in range(3):  # a pass that meets what its plan did not foresee is run again
            passes = plan.passes(at_once, hooked=plan.aligned and has_users_hooks(module))
            if len(passes) == 1:
                result, plan = self._in_one_pass(module, arguments, plan, passes[0])
            else:
                result, plan = self._in_turns(module, arguments, plan, passes)
            self._plans[self._plan_key(module, arguments)] = plan
            if result is not None:
                return result, plan
        raise EcaffeError(
            f"cannot make {type(module).__name__} dense: its strides change from one call to the next.\n"
            "Make the part whose strides are fixed dense."
        )
