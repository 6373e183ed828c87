"""Trial runs of the original on one phase, which show its strides and which of its outputs are maps."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import torch
from torch.nn import functional

from ecaffe.errors import EcaffeError
from ecaffe.geometry import size_text
from ecaffe.torch.phases.grids import Pair
from ecaffe.torch.phases.request import Request
from ecaffe.torch.phases.shifts import common_period
from ecaffe.torch.phases.symbols import example_shape, is_traced, untraced, with_examples
from ecaffe.torch.phases.tensor import Phases
from ecaffe.torch.phases.trees import Arguments, found_in, substituted
from ecaffe.torch.planning import outputs
from ecaffe.torch.planning.outputs import Form, Interpretation
from ecaffe.torch.planning.passes import Outcome, image_axes, image_in, run_pass
from ecaffe.torch.planning.stand_ins import has_users_hooks, stand_in, without_data

_MOST_PIXELS = 2**20  # a trial on a larger image is tried without data first


def same_random_numbers_afterwards(image: torch.Tensor) -> AbstractContextManager[None]:
    if is_traced(image) or image.is_meta:
        return nullcontext()
    device = image.device
    return torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type)


def enlarged(tensor: torch.Tensor, axes: Pair, pixels: Pair) -> torch.Tensor:
    pads = [0] * (2 * tensor.dim())
    for axis, count in zip(axes, pixels):
        pads[-2 * axis - 1] = count
    return functional.pad(tensor, pads)


@dataclass(frozen=True)
class Trials:
    module: torch.nn.Module
    request: Request
    arguments: Arguments

    def _run(self, growth: Pair, hooks: bool, with_data: bool) -> Outcome:
        image = image_in(self.arguments)
        is_alone = len(found_in(self.arguments)) == 1

        def blank(tensor: torch.Tensor) -> torch.Tensor:
            return without_data(tensor, example_shape(tensor.shape))

        def prepared(tensor: torch.Tensor) -> torch.Tensor:
            axes = image_axes(tensor, image)
            tensor = tensor if with_data else blank(tensor)
            tensor = tensor[:1] if is_alone else tensor
            return enlarged(tensor, axes, growth) if axes and any(growth) else tensor

        def own_copy(tensor: torch.Tensor) -> torch.Tensor:
            return tensor if isinstance(tensor, torch.nn.Parameter) else tensor.clone()

        module = stand_in(self.module, hooks=hooks, change=own_copy if with_data else blank)
        for part in module.modules():
            if isinstance(part, torch.nn.modules.batchnorm._BatchNorm):  # one sample has no batch statistics
                part.training = False
        try:
            with torch.no_grad(), same_random_numbers_afterwards(image):
                return run_pass(module, self.request, with_examples(substituted(self.arguments, prepared)))
        finally:
            torch.clear_autocast_cache()  # it would hand the next pass weights that have no gradient

    def _cheapest(self, growth: Pair, hooks: bool) -> Outcome:
        image = image_in(self.arguments)
        if is_traced(image) or image.shape[2] * image.shape[3] > _MOST_PIXELS:
            try:
                with untraced():
                    return self._run(growth, hooks, with_data=False)
            except (RuntimeError, NotImplementedError, TypeError):
                pass  # the module looks at values; its own faults are raised again below
        if is_traced(image):
            return self._run(growth, hooks, with_data=True)
        with untraced():
            return self._run(growth, hooks, with_data=True)

    def at(self, growth: Pair = (0, 0)) -> Outcome:
        """On an image that is so many pixels larger. The user's hooks fire only if the module needs them."""
        if has_users_hooks(self.module):
            try:
                outcome = self._cheapest(growth, hooks=False)
                if outcome.phases:
                    return outcome
            except Exception:  # whatever a module does when its hooks have not run
                pass
        return self._cheapest(growth, hooks=True)

    def larger(self, first: Outcome) -> Iterator[tuple[Pair, Outcome]]:
        """At those other sizes that the module takes."""
        forms = filter(None, map(outputs.likeliest_form, first.phases.values()))
        rows, cols = common_period(first.run.atlas.coarsest(), *(form.grid.stride for form in forms))
        height, width = example_shape(image_in(self.arguments).shape[2:])
        growths = [(rows, 2 * cols), (rows, cols)]
        if height % rows == 0 and width % cols == 0:
            growths.append((height, width))  # keeps whole attention windows whole
        for growth in growths:
            try:
                yield growth, self.at(growth)
            except Exception:  # a module refuses a size in many ways
                continue


def unreadable(name: str, tensor: Phases) -> EcaffeError:
    run = tensor.run
    opening = f"cannot make {type(run.module).__name__} dense: "
    if not tensor.extent:
        return EcaffeError(
            f"{opening}its {name} is one number for the whole image, as a loss is.\n"
            "Call it without labels, and compute the loss from its dense output (ecaffe.torch.phases_loss)."
        )
    if run.foreign_stride:
        return EcaffeError(
            f"{opening}{run.foreign_stride} has a stride that is not over rows and columns, and 1-D and 3-D nets "
            "cannot be made dense.\nWrite it with Conv2d and kernels of 1 x k, or make the part before it dense."
        )
    causes = "".join(f", after {obstacle.cause}" for obstacle in list(run.obstacles.values())[-1:])
    return EcaffeError(
        f"{opening}how its {name}, of shape {size_text(tensor.extent)}, lies on the image cannot be told{causes}.\n"
        "Give its stride (stride=32) or its layout (channels_last=True or False), use a larger image, or make the "
        "part before it dense."
    )


def _reading_at_two_sizes(small: Phases, large: Phases, growth: Pair) -> Interpretation | None:
    likeliest = outputs.likeliest_form(small)
    scores = [outputs.as_scores(small), outputs.as_scores(large)]
    # Tokens that are no map may have passed for a coarser one at either size.
    finest = min(filter(None, scores), key=lambda form: form.grid.step, default=None)
    if small.extent == large.extent:
        maps_grew = small.place.grid and large.place.grid and small.place.grid.size != large.place.grid.size
        form = finest if maps_grew and likeliest and not small.place.axes else likeliest
        return form.reading if form else None
    for form in outputs.possible_maps(small):
        if form.grown(small.extent, growth) == list(large.extent):
            return form.reading
    if likeliest and small.run.request.stride:  # the user's word stands
        return likeliest.reading
    # Each phase has one of its own, if it runs over positions that are known: attention weights, or a flattened map.
    new_lengths = {new for old, new in zip(small.extent, large.extent) if old != new}
    lengths = large.run.atlas.lengths()
    is_over_positions = all(length in lengths for length in new_lengths) and not small.run.foreign_stride
    is_a_vector = len(small.extent) == 2 and not small.run.foreign_stride
    return finest.reading if finest and not small.place.axes and (is_over_positions or is_a_vector) else None


@dataclass
class OutputForms:
    """What trials at two sizes have shown of each output. A coincidence of sizes does not outlast the second."""

    known: dict[str, Interpretation]
    one_size_only: bool = False

    def form_of(self, name: str, tensor: Phases) -> Form:
        form = outputs.form_with(tensor, self.known[name]) if name in self.known else None
        form = form or outputs.likeliest_form(tensor)
        hides_a_stride = form and form.kind == "scores" and tensor.run.foreign_stride and not tensor.place.pooled
        if form is None or (hides_a_stride and name not in self.known and not tensor.run.request.stride):
            raise unreadable(name, tensor)
        return form

    def learn(self, trials: Trials, first: Outcome) -> None:
        def is_settled(name: str, tensor: Phases) -> bool:
            return name in self.known and outputs.form_with(tensor, self.known[name]) is not None

        doubted = {name: x for name, x in first.phases.items() if outputs.is_guess(x) and not is_settled(name, x)}
        if not doubted or self.one_size_only:
            return
        has_run = False
        for growth, second in trials.larger(first):
            has_run = True
            larger = second.phases
            for name in doubted.keys() & larger.keys():
                if reading := _reading_at_two_sizes(doubted[name], larger[name], growth):
                    self.known[name] = reading
                    del doubted[name]
            if not doubted:
                return
        if has_run:
            raise unreadable(*next(iter(doubted.items())))
        self.one_size_only = True
