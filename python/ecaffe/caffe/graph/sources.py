"""The shapes that data layers give."""

from ecaffe.caffe.graph.node import Node, Shape
from ecaffe.caffe.graph.prototxt import Layer
from ecaffe.geometry import Axis, Blob, Size

# For a net that names no size and has no layer that depends on one.
NOMINAL_SIZE = (512, 512)


def _stated_shapes(layer: Layer) -> list[Shape | None]:
    """A shape for each top, where the prototxt states one in full."""
    proto = layer.proto
    count = len(layer.proto.top)
    dummy = proto.dummy_data_param
    memory = proto.memory_data_param
    stated = [tuple(shape.dim) for shape in (*proto.input_param.shape, *dummy.shape)]
    stated += zip(dummy.num, dummy.channels, dummy.height, dummy.width)
    if proto.type == "Parameter":
        stated = [tuple(proto.parameter_param.shape.dim)]
    elif proto.type == "MemoryData":
        stated = [(memory.batch_size, memory.channels, memory.height, memory.width), (memory.batch_size,)]
    elif len(stated) == 1:
        stated *= count
    if any(size < 1 for shape in stated for size in shape):
        raise layer.error("a size of its shape is missing or below 1. Correct it.")
    return [*stated, *[None] * count][:count]


def declared_size(layer: Layer) -> Size | None:
    for shape in _stated_shapes(layer):
        if shape and len(shape) == 4 and layer.proto.type != "Parameter":
            return shape[2], shape[3]
    crop = layer.proto.transform_param.crop_size
    images = layer.proto.image_data_param
    if crop or (images.new_height and images.new_width):
        return crop or images.new_height, crop or images.new_width
    return None


def _channels(layer: Layer) -> int:
    transform = layer.proto.transform_param
    grey = transform.force_gray or not layer.proto.image_data_param.is_color
    return 1 if grey else len(transform.mean_value) if len(transform.mean_value) > 1 else 3


def place_source(layer: Layer, declared: Size | None, size: Size, images: dict[str, int | None]) -> Node:
    """`pictures` has the tops that are not just labels, with their channels if the weights tell them."""
    node = Node(layer, [])
    if layer.proto.type == "Parameter":
        node.weights = [shape or () for shape in _stated_shapes(layer)]
    for name, shape in zip(layer.proto.top, _stated_shapes(layer)):
        if shape is None and name in images:
            shape = (1, images[name] or _channels(layer), *size)
        elif shape and len(shape) == 4 and shape[2:] == declared and not node.weights:
            shape = (*shape[:2], *size)
        axes = tuple(map(Axis.of_image, shape[2:])) if shape and len(shape) == 4 else ()
        node.tops.append(Blob(name, shape, axes))
    return node


def resize_source(layer: Layer, declared: Size | None, size: Size) -> None:
    """Make an Input layer declare `size` where it declared the net's size."""
    if layer.proto.type == "Input" and not layer.proto.input_param.shape:
        layer.proto.input_param.shape.add(dim=[1, _channels(layer), *size])
    for shape in layer.proto.input_param.shape:
        if len(shape.dim) == 4 and tuple(shape.dim[2:]) == declared:
            shape.dim[2], shape.dim[3] = size
