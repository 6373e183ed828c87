"""Losses and Accuracy, whose labels still have the original's size, and the average head.

Loss(scores, label)  ->  Loss(the original's positions of the scores, label)
                     ->  Loss(the mean of the scores, label)          with --head average
"""

from ecaffe.caffe.graph.node import LayerType
from ecaffe.caffe.graph.rewrite import Rewrite, Twin, declare
from ecaffe.caffe.graph.schema import LayerParameter
from ecaffe.caffe.graph.windows import write_windows
from ecaffe.geometry import Blob, Window


def average(rewrite: Rewrite, blob: Blob) -> Blob:
    pooling = {"pool": "AVE", "global_pooling": True}
    return rewrite.insert("average", "Pooling", [blob], "the mean of all predictions", pooling_param=pooling)


def _original_positions(rewrite: Rewrite, twin: Twin) -> Blob:
    why = "takes the original's positions, which the labels are for"
    before, after = [], []
    for lattice, axis, size in zip(twin.lattices, twin.dense.axes, twin.original.size):
        before.append(-lattice.position(0))
        fits = lattice.position(size - 1) < axis.size <= lattice.position(size)
        after.append(0 if fits else lattice.position(size - 1) + 1 - axis.size)
    blob = rewrite.edge_pad(twin.dense, before, after, why)
    if max(twin.est) == 1:
        return blob
    pooling = LayerParameter(pooling_param={"pool": "AVE"}).pooling_param
    write_windows(pooling, tuple(Window(1, est) for est in twin.est))
    rewrite.notes.append(
        f"'{rewrite.node.name}' reads the original's positions only, as its labels do. "
        "To learn from every position, give it denser labels or, for a classifier, use --head average."
    )
    return rewrite.insert("lattice", "EPool", [blob], why, pooling_param=pooling)


def densify_loss(rewrite: Rewrite) -> None:
    """on the original's positions, or with `--head average` on the mean of a classifier's scores"""
    bottoms = []
    for twin in rewrite.inputs:
        if not twin.is_dense:
            bottoms.append(twin.dense)
        elif rewrite.average_head and twin.original.size == (1, 1):
            bottoms.append(average(rewrite, twin.dense))
        else:
            bottoms.append(_original_positions(rewrite, twin))
    proto = rewrite.proto(bottoms)
    for options in (proto.softmax_param, proto.accuracy_param, proto.infogain_loss_param):
        if options.axis < 0:
            options.axis = rewrite.node.axis(options.axis)
    rewrite.finish(proto, bottoms)


_LOSSES = """
    Accuracy ContrastiveLoss EuclideanLoss HingeLoss InfogainLoss L1Loss MultinomialLogisticLoss
    SigmoidCrossEntropyLoss SoftmaxWithLoss
"""
declare(_LOSSES, LayerType(lambda node: node.gives(()), role="loss"), densify_loss)
