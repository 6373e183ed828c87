"""Checks a dense module against its original: on the lattice, and on shifted pictures."""

import math
from typing import Any

import torch
from torch.nn import functional

from ecaffe.equivalence import TOLERANCE, BlobCheck, Verification
from ecaffe.errors import EcaffeError
from ecaffe.graph.geometry import size_text
from ecaffe.torch import outputs
from ecaffe.torch.dense import Arguments, Dense, evaluating, picture_in
from ecaffe.torch.grids import Pair
from ecaffe.torch.phases import substituted

_TOLERANCES = {torch.float64: 1e-9, torch.float16: 1e-2, torch.bfloat16: 5e-2}


def _shifted(arguments: Arguments, shift: Pair, frame: Pair | None = None) -> Arguments:
    """With a `frame` of so many pixels of NaN, the output is NaN wherever the border reaches."""
    size = picture_in(arguments).shape[2:]

    def moved(picture: torch.Tensor) -> torch.Tensor:
        if picture.dim() != 4 or picture.shape[2:] != size:
            return picture.clone()
        rows, cols = map(min, shift, size)
        picture = functional.pad(picture, (-cols, cols, -rows, rows))
        if frame is None:
            return picture
        framed = torch.full_like(picture, math.nan)
        inside = (..., slice(frame[0], -frame[0] - rows), slice(frame[1], -frame[1] - cols))
        framed[inside] = picture[inside]
        return framed

    result: Arguments = substituted(arguments, moved, torch.Tensor)
    return result


class _Verifier:
    def __init__(self, module: torch.nn.Module, dense: Dense, arguments: Arguments) -> None:
        self.dense, self.arguments, self.plan = dense, arguments, dense._plan(arguments)
        self.call = module if dense._method == "forward" else getattr(module, dense._method)
        picture = picture_in(arguments)
        self.report = Verification((picture.shape[2], picture.shape[3]))
        self.floating = picture.is_floating_point()
        self.got = outputs.named_tensors(dense(*arguments[0], **arguments[1]))
        self.checks: dict[str, BlobCheck] = {}

    def original(self, shift: Pair, frame: Pair | None = None) -> dict[str, torch.Tensor]:
        args, kwargs = _shifted(self.arguments, shift, frame)
        return outputs.named_tensors(self.call(*args, **kwargs))

    def differs(self, name: str, difference: str) -> None:
        if self.report.ok:
            self.report.layer, self.report.difference = name, difference

    def compare(self, name: str, wanted: torch.Tensor, phase: Pair, clean: torch.Tensor | None, where: str) -> int:
        """Returns the number of positions that were compared."""
        form = self.plan.forms[name]
        density = form.density(self.dense._output_stride)
        tolerance = _TOLERANCES.get(wanted.dtype, TOLERANCE)
        got = form.of_dense(self.got[name], density, self.dense._maps)
        got, wanted = got[..., phase[0] :: density[0], phase[1] :: density[1]], form.as_map(wanted)
        if got.shape != wanted.shape:
            self.differs(name, f"it is {size_text(got.shape)} {where}, and the original {size_text(wanted.shape)}")
            return 0
        got, wanted = got.cpu().double(), wanted.cpu().double()
        scale = float(max(wanted.max() - wanted.min(), wanted.abs().max())) or 1
        gaps = (got - wanted).abs().reshape(-1, *got.shape[-2:]).amax(0)
        gaps = gaps.flatten() if clean is None else gaps[clean.cpu()]
        error = float(gaps.max()) / scale if len(gaps) else 0.0
        if not math.isfinite(error):
            self.differs(name, f"it has NaN or infinite values {where}; check the weights")
        elif error > tolerance:
            self.differs(name, f"its values differ by {error:.2g} of their range {where}")
        self.checks[name].error = max(self.checks[name].error, error)
        return len(gaps)

    def check_lattice(self) -> None:
        originals = self.original((0, 0))
        for name, form in self.plan.forms.items():
            if name not in originals:
                return self.differs(name, "the original has no such output")
            wanted, density = originals[name], form.density(self.dense._output_stride)
            check = BlobCheck(name, name, list(wanted.shape), list(self.got[name].shape), list(density))
            self.checks[name] = check
            self.report.blobs.append(check)
            check.lattice_positions = self.compare(name, wanted, (0, 0), None, "on the original's lattice")
            check.constant = wanted.numel() > 1 and bool(wanted.min() == wanted.max())
        if all(check.constant for check in self.checks.values()):
            self.report.difference = "every output is constant, so nothing was shown; check the weights and the picture"
        return None

    def check_phase(self, phase: Pair) -> None:
        steps = self.dense._output_stride
        shift = phase[0] * steps[0], phase[1] * steps[1]
        wanted = self.original(shift)
        frame = self.plan.density[0] * steps[0], self.plan.density[1] * steps[1]
        framed = None if self.plan.apart else self.original(shift, frame)
        for name, form in self.plan.forms.items():
            if any(index >= count for index, count in zip(phase, form.density(steps))):
                continue
            clean = None
            if framed:
                reached = form.as_map(framed[name]).isnan()
                if not reached.any():  # whole numbers show no NaN
                    continue
                clean = ~reached.reshape(-1, *reached.shape[-2:]).any(0)
            where = f"on the picture shifted by {size_text(shift)}"
            self.checks[name].shifted_positions += self.compare(name, wanted[name], phase, clean, where)

    def check_phases(self) -> None:
        """One step down, one across, and the last."""
        rows, cols = self.plan.density
        phases = {(min(1, rows - 1), 0), (0, min(1, cols - 1)), (rows - 1, cols - 1)} - {(0, 0)}
        for phase in sorted(phases) if self.floating or self.plan.apart else ():
            self.check_phase(phase)
        if not phases:
            self.report.notes.append("There is no stride to remove: the module is already that dense.")
        elif self.plan.apart:
            self.report.notes.append(
                f"The phases share no work, as {self.plan.apart} tells positions apart. Each is the original on the "
                "shifted picture, border and all."
            )
        elif not any(check.shifted_positions for check in self.checks.values()):
            self.report.notes.append(
                "The border reaches every cell, so only the lattice was compared. A larger picture helps, unless the "
                "module takes statistics of whole maps."
            )


def verify(module: torch.nn.Module, dense: Dense, example: Any) -> Verification:
    """Run both modules in eval mode, and compare every output.

    Args:
        module: the original.
        dense: what `densify` made of it.
        example: the input: a tensor, a tuple of arguments, or a dict of keyword arguments.

    Returns:
        The report that `ecaffe.verify` gives, which is true if the two are equivalent.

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
    with evaluating(module), evaluating(dense):
        verifier = _Verifier(module, dense, arguments)
        verifier.check_lattice()
        if verifier.report.ok:
            verifier.check_phases()
    return verifier.report
