"""From a net that predicts to one that learns: a data layer before it and a loss after it."""

import json
from dataclasses import replace
from typing import Any

from google.protobuf import text_format

from ecaffe.caffe.graph.prototxt import Layer, NetFile
from ecaffe.caffe.graph.schema import LayerParameter, Message, SolverParameter, make_layer


def data_layer(task: str, settings: dict[str, Any]) -> dict[str, Any]:
    options = {"module": "ecaffe.tasks.layers", "layer": f"{task.title()}Data", "param_str": json.dumps(settings)}
    return {"type": "Python", "python_param": options}


def with_loss(net: NetFile, data: dict[str, Any], scores: str, kind: str, **fields: Any) -> NetFile:
    """`data` holds the type and options of a layer with two tops, which replaces the net's Input."""
    source, *layers = net.layers
    feed = LayerParameter(name="data", top=[source.proto.top[0], "label"], **data)
    last = max(index for index, layer in enumerate(layers) if scores in layer.proto.top)
    loss = make_layer("loss", kind, [scores, "label"], **fields)
    return replace(net, layers=[Layer(feed, net.source), *layers[: last + 1], Layer(loss, net.source)])


def solver_text(solver: Message | None = None, **fields: Any) -> str:
    return str(text_format.MessageToString(solver or SolverParameter(**fields), as_utf8=True))
