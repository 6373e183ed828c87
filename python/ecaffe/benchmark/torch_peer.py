"""The benchmark's nets in PyTorch, written as its users would write them."""

from collections.abc import Callable, Mapping

import torch
from torch.nn import functional

from ecaffe.arrays import Array
from ecaffe.caffe.graph.layers.joins import crop_offsets
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.runtime.weights import batch_norm_statistics
from ecaffe.torch.devices import float32_as

BFLOAT16 = torch.bfloat16


def _pool(node: Node, x: torch.Tensor) -> torch.Tensor:
    if node.whole_map:
        return x.mean((2, 3), keepdim=True)
    kernel, stride, pad, est = ([getattr(w, name) for w in node.windows] for name in ("kernel", "stride", "pad", "est"))
    if node.layer.proto.pooling_param.pool != 0:  # avg_pool2d has no dilation
        filters = x.new_full((x.shape[1], 1, *kernel), 1 / (kernel[0] * kernel[1]))
        return functional.conv2d(x, filters, None, stride, 0, est, x.shape[1])
    if any(w.overhang for w in node.windows) and max(stride) == 1:
        rows, cols = node.windows
        x = functional.pad(
            x, (cols.pad, cols.pad + cols.overhang, rows.pad, rows.pad + rows.overhang), value=-torch.inf
        )
        pad = [0, 0]
    return functional.max_pool2d(x, kernel, stride, pad, est, ceil_mode=node.windows[0].overhang > 0)


def _convolve_by_phases(x: torch.Tensor, weights: list[torch.Tensor], est: int) -> torch.Tensor:
    """An unpadded eConv as a batch of plain ones. For the weight gradient of a large dilated kernel
    oneDNN falls back on reference loops, which take many minutes on fc6; this runs near the peak."""
    height, width = x.shape[2:]
    phases = functional.pad(x, (0, -width % est, 0, -height % est)).unflatten(3, (-1, est)).unflatten(2, (-1, est))
    y = functional.conv2d(phases[0].permute(2, 4, 0, 1, 3).flatten(0, 1), *weights)
    y = y.unflatten(0, (est, est)).permute(2, 3, 0, 4, 1).flatten(3, 4).flatten(1, 2)[None]
    span = (weights[0].shape[-1] - 1) * est
    return y[..., : height - span, : width - span]


class TorchNet:
    """A BatchNorm and the Scale after it are one operation, with frozen statistics."""

    def __init__(
        self,
        nodes: list[Node],
        weights: Mapping[str, list[Array]],
        channels_last: bool = False,
        dtype: torch.dtype = torch.float32,
        device: str = "cpu",
        precision: str = "float32",
    ) -> None:
        self.nodes = nodes
        self.layout = torch.channels_last if channels_last else torch.contiguous_format
        self.dtype = dtype
        self.device = device
        self.precision = precision
        self.weights: dict[str, list[torch.Tensor]] = {}
        for node in (node for node in nodes if node.weights):
            arrays = batch_norm_statistics(weights[node.name]) if node.type == "BatchNorm" else weights[node.name]
            learns = node.type not in ("BatchNorm", "Deconvolution")
            self.weights[node.name] = [self.tensor(array).requires_grad_(learns) for array in arrays]

    def tensor(self, array: Array) -> torch.Tensor:
        tensor = torch.tensor(array, dtype=self.dtype, device=self.device)
        return tensor.contiguous(memory_format=self.layout) if tensor.ndim == 4 else tensor

    def _apply(self, index: int, x: torch.Tensor, *others: torch.Tensor) -> torch.Tensor:
        node = self.nodes[index]
        proto = node.layer.proto
        weights = self.weights.get(node.name, [])
        match node.type:
            case "EConv" if (
                torch.is_grad_enabled() and x.is_cpu and node.windows[0].kernel > 3 and not node.windows[0].pad
            ):
                return _convolve_by_phases(x, weights, node.windows[0].spacing).contiguous(memory_format=self.layout)
            case "Convolution" | "EConv" | "Deconvolution":
                convolve = functional.conv_transpose2d if node.type == "Deconvolution" else functional.conv2d
                stride, pad, spacing = zip(*((w.stride, w.pad, w.spacing) for w in node.windows))
                return convolve(
                    x,
                    *weights,
                    stride=stride,
                    padding=pad,
                    dilation=spacing,
                    groups=proto.convolution_param.group,
                )
            case "Pooling" | "EPool":
                return _pool(node, x)
            case "BatchNorm":
                return functional.batch_norm(x, *weights, *self.weights[self.nodes[index + 1].name])
            case "Scale" | "Dropout":
                return x
            case "ReLU":
                return x.relu_()
            case "ReLU6":
                return functional.relu6(x, inplace=True)
            case "SiLU":
                return functional.silu(x, inplace=True)
            case "Sigmoid":
                return x.sigmoid()
            case "PhaseMean":
                rows, cols = node.tops[0].dims[2:]
                return x.unflatten(3, (-1, cols)).unflatten(2, (-1, rows)).mean((2, 4))
            case "Axpy":
                down, across = (whole // part for whole, part in zip(others[0].shape[2:], x.shape[2:]))
                return others[0] * (x if x.shape[2:] == (1, 1) else x.repeat(1, 1, down, across))
            case "Eltwise":
                return x + others[0]
            case "Crop":
                (row, col) = crop_offsets(node)
                (height, width) = others[0].shape[2:]
                return x[..., row : row + height, col : col + width]
            case "EdgePad":
                pad = proto.edge_pad_param
                return functional.pad(x, (pad.left, pad.right, pad.top, pad.bottom), "replicate")
        raise node.layer.error(f"the benchmark has no PyTorch form of {node.type}.")

    def __call__(self, image: torch.Tensor) -> torch.Tensor:
        last_reader = {blob: node for node in self.nodes for blob in node.bottoms}
        values = {self.nodes[0].input: image}
        with torch.autocast(image.device.type, torch.bfloat16, enabled=self.precision == "bfloat16"):
            for index, node in enumerate(self.nodes):
                inputs = [values.pop(blob) if last_reader[blob] is node else values[blob] for blob in node.bottoms]
                values[node.tops[0]] = self._apply(index, *inputs)
        return values[self.nodes[-1].tops[0]]


def runner(net: TorchNet, image: Array, threads: int, backward: bool, rate: float | None) -> Callable[..., list[Array]]:
    """Gives the output and, going backward, the first layer's gradient. With a `rate` it also updates."""
    torch.set_num_threads(threads)
    x = net.tensor(image)
    learned = [tensor for tensors in net.weights.values() for tensor in tensors if tensor.requires_grad]
    optimizer = torch.optim.SGD(learned, rate or 0, momentum=0.9) if backward else None

    def results() -> list[torch.Tensor]:
        if optimizer is None:
            with torch.inference_mode():
                return [net(x)]
        optimizer.zero_grad()
        y = net(x)
        (y.square().sum() / 2).backward()
        if rate:
            optimizer.step()
        return [y.detach(), learned[0].grad]

    def run(fetches: bool = True) -> list[Array]:
        with float32_as(net.precision):
            found = results()
        if x.is_cuda:
            torch.cuda.synchronize(x.device)
        return [tensor.float().cpu().numpy() for tensor in found if fetches]

    return run
