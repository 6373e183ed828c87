"""Rules for matrix products and attention. They lose the order of a map, but run all phases at once."""

import string
from dataclasses import replace
from typing import Any

import torch

from ecaffe.torch.phases.tensor import Phases, Place
from ecaffe.torch.rules.calls import Call
from ecaffe.torch.rules.pointwise import extent_of


def matmul(call: Call) -> Any:
    place = call.unordered()
    ranks = [len(extent_of(tensor)) for tensor in call.tensors]
    if len(ranks) != 2 or min(ranks) < 2 or call.in_place:
        return call.one_by_one(place)
    if len(call.inputs) == 2 and ranks[0] == ranks[1] > 2 and call.inputs[0].extent[0] == call.inputs[1].extent[0]:
        return call.folded(place)
    return call.broadcast(place, max(ranks))


def batched_matmul(call: Call) -> Any:
    return matmul(replace(call, function=torch.matmul)) if not call.kwargs else call.one_by_one(call.unordered())


def einsum(call: Call) -> Any:
    place = call.unordered()
    equation = call.args[0]
    operands = call.tensors
    if not isinstance(equation, str) or "->" not in equation:
        return call.one_by_one(place)
    letter = next(letter for letter in string.ascii_letters if letter not in equation)
    terms, result = equation.split("->")
    marked = [letter + term if isinstance(x, Phases) else term for term, x in zip(terms.split(","), operands)]
    spread = iter(call.spread(place))
    stacks = [next(spread).stacked() if isinstance(x, Phases) else x for x in operands]
    return call.wrapped(torch.einsum(f"{','.join(marked)}->{letter}{result}", *stacks), False, place)


def _attention_place(call: Call) -> Place:
    """Queries that do not come from the image, as a detector's, give a result that is no map."""
    place = call.unordered()
    query = call.argument(0, "query")
    is_learned = not isinstance(query, Phases) or query.place.pooled
    return replace(place, pooled=True) if is_learned else place


def _with_argument(call: Call, index: int, name: str, value: Any) -> Call:
    if index < len(call.args):
        return replace(call, args=(*call.args[:index], value, *call.args[index + 1 :]))
    return replace(call, kwargs=call.kwargs | {name: value})


def attention(call: Call) -> Any:
    place = _attention_place(call)
    query = extent_of(call.argument(0, "query"))
    mask = call.argument(3, "attn_mask")
    all_carry_phases = all(
        isinstance(call.argument(i, name), Phases) for i, name in enumerate(("query", "key", "value"))
    )
    if (
        not all_carry_phases
        or len(query) < 3
        or {(len(x.extent), x.extent[0]) for x in call.inputs} != {(len(query), query[0])}
    ):
        return call.one_by_one(place)
    if mask is not None and not isinstance(mask, Phases) and mask.dim() == len(query) and extent_of(mask)[0] > 1:
        count = len(call.run.shifts.held(place.period))
        call = _with_argument(call, 3, "attn_mask", torch.cat([mask] * count))
    return call.folded(place)


def multi_head_attention(call: Call) -> Any:
    """That of torch.nn, whose batch is the second axis."""
    place = _attention_place(call)
    masks = [call.kwargs.get(name) for name in ("key_padding_mask", "attn_mask", "static_k", "static_v")]
    is_plain_case = len(call.inputs) == 3 and all(x is y for x, y in zip(call.inputs, call.args))
    if not is_plain_case or len(call.input.extent) != 3 or any(mask is not None for mask in masks):
        return call.one_by_one(place)
    spread = call.spread(place)
    folded = {id(x): x.stacked().transpose(0, 1).flatten(1, 2) for x in spread}  # self-attention is told by identity
    result, weights = call.on(*(folded[id(x)] for x in spread))
    stack = result.unflatten(1, (spread[0].count, -1)).transpose(0, 1)
    return call.wrapped(stack, False, place), call.wrapped(weights, True, place)


RULES = {
    "bmm": batched_matmul,
    "einsum": einsum,
    "matmul": matmul,
    "multi_head_attention_forward": multi_head_attention,
    "scaled_dot_product_attention": attention,
}
