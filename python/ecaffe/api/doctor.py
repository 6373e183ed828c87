"""What this build and machine are, and whether our layers are right on each device."""

import platform
from dataclasses import dataclass, field
from importlib.metadata import version

import caffe
import numpy as np

from ecaffe.api.configs.experiments import DoctorConfig
from ecaffe.api.verbs import verb
from ecaffe.caffe.graph.schema import Message, NetParameter, make_layer
from ecaffe.caffe.runtime import devices, network
from ecaffe.caffe.verify import references
from ecaffe.errors import EcaffeError

TOLERANCE = 1e-4


@dataclass
class Check:
    device: str
    layer: str
    error: float  # the worst of the output's and the gradients', as a share of their size
    kernel: str = ""  # of a convolution


@dataclass
class Diagnosis:
    version: str
    python: str
    cuda: str | None  # the version that it was built with
    instruction_set: str
    threads: int
    devices: dict[str, str]
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ok: bool = True


def _check(device: str, title: str, layer: Message, reference: references.Reference) -> Check:
    """The output against the reference's, and each gradient against the reference's slope in a random direction."""
    rng = np.random.default_rng(0)
    shape = {"shape": [{"dim": references.SHAPE}]}
    inputs = [make_layer(name, "Input", [], input_param=shape) for name in layer.bottom]
    net = caffe.Net._from_bytes(NetParameter(force_backward=True, layer=[*inputs, layer]).SerializeToString())
    blobs = [*(net.blobs[name] for name in layer.bottom), *net.params.get("y", ())]
    for blob in blobs:
        blob.data[...] = rng.standard_normal(blob.shape)
    values = [blob.data.astype(float) for blob in blobs]
    wanted = reference(*values)
    got = net.forward()["y"]
    errors = [np.abs(got - wanted).max() / np.abs(wanted).max()]
    net.blobs["y"].diff[...] = above = rng.standard_normal(got.shape)
    net.backward()
    for index, blob in enumerate(blobs):
        step = 1e-8 * rng.standard_normal(blob.shape)
        moved = reference(*values[:index], values[index] + step, *values[index + 1 :])
        slope = np.sum((moved - wanted) * above)
        errors.append(abs(np.sum(blob.diff * step) - slope) / max(1e-8 * np.linalg.norm(blob.diff), 1e-30))
    return Check(device, title, float(np.max(errors)), net.layer_dict["y"]._kernel)


@verb(DoctorConfig)
def doctor(config: DoctorConfig) -> Diagnosis:
    """Describe the build, and check our layers against NumPy on the CPU and on every GPU.

    Example:
        assert ecaffe.doctor().ok
    """
    gpus, reason = devices.gpus()
    found = {"cpu": devices.processor()} | {
        f"cuda:{i}": f"{name}, {size / 1e9:.0f} GB, {devices.cudnn()}" for i, (name, size) in enumerate(gpus)
    }
    built = version("ecaffe"), platform.python_version(), caffe._caffe.cuda_version, caffe._caffe.instruction_set()
    result = Diagnosis(*built, caffe.threads(), found)
    chosen = devices.current()
    if reason:
        result.notes.append(f"No GPU: {reason}.")
    for device in found:
        try:
            devices.set_device(device)
            with network.caffe_errors(device):
                result.checks += [_check(device, name, *case) for name, case in references.cases().items()]
        except EcaffeError as error:
            result.ok = False
            result.notes.append(f"{error} Was it built for this card (ECAFFE_CUDA_ARCHITECTURES)?")
    devices.set_device(chosen)
    result.ok &= all(check.error <= TOLERANCE for check in result.checks)
    return result
