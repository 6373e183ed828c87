"""Data parallelism: each rank weighs its loss by its share of the whole batch, and gradients are summed."""

from collections.abc import Callable, Mapping

import caffe
import numpy as np

from ecaffe import ranks
from ecaffe.arrays import Array
from ecaffe.caffe.graph.prototxt import Layer
from ecaffe.caffe.graph.schema import Message

Tops = Mapping[str, Array]


def _share(loss: Message, batch: Tops) -> float:
    """Caffe divides a loss by a count, and with void pixels that count differs from rank to rank."""
    options = loss.loss_param
    labels = batch.get(loss.bottom[-1]) if loss.bottom else None
    if labels is None and options.HasField("ignore_label"):  # its labels are a sample of the batch's
        labels = list(batch.values())[-1]
    if loss.type not in ("SoftmaxWithLoss", "SigmoidCrossEntropyLoss"):
        return 1 / ranks.count()
    mode = options.normalization
    if not options.HasField("normalization") and (options.HasField("normalize") or loss.type != "SoftmaxWithLoss"):
        mode = options.VALID if options.normalize else options.BATCH_SIZE
    if mode == options.NONE:
        return 1
    if mode == options.BATCH_SIZE or labels is None:
        return 1 / ranks.count()
    ignoring = mode == options.VALID and options.HasField("ignore_label")
    count = int(np.count_nonzero(labels != options.ignore_label)) if ignoring else labels.size
    return count / max(sum(ranks.gather(count)), 1)


def join(
    solver: caffe.SGDSolver, layers: list[Layer], losses: Mapping[str, float]
) -> Callable[[Tops], dict[str, float]]:
    """Returns a function to call before each pass, which sets the loss weights for its batch and gives them."""
    net = solver.net
    whole = dict(losses)
    if ranks.count() == 1:
        return lambda _: whole
    makers = {top: layer.proto for layer in layers for top in layer.proto.top}

    def add_gradients() -> None:
        """They travel in one buffer."""
        views = (blob.diff for blobs in net.params.values() for blob in blobs)
        diffs = list({diff.ctypes.data: diff for diff in views}.values())  # shared parameters once
        joined = np.concatenate([diff.ravel() for diff in diffs])
        ranks.add_up(joined)
        for diff, total in zip(diffs, np.split(joined, np.cumsum([diff.size for diff in diffs]))):
            diff[...] = total.reshape(diff.shape)

    def weigh(batch: Tops) -> dict[str, float]:
        weights = {name: weight * _share(makers.get(name, layers[0].proto), batch) for name, weight in whole.items()}
        for name, weight in weights.items():
            net.blobs[name].diff[...] = weight  # where Caffe keeps a loss's weight
        return weights

    solver.add_callback(lambda: None, add_gradients)
    return weigh
