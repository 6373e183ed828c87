"""Which task, engine and device a verb works with. An engine's library is loaded only when it is chosen."""

from dataclasses import dataclass

from ecaffe import ranks
from ecaffe.errors import EcaffeError, has_caffe, has_torch, needing_extra, require_caffe
from ecaffe.tasks.classify import Classify
from ecaffe.tasks.segment.task import Segment
from ecaffe.tasks.task import SomeTask
from ecaffe.training.engine import Engine
from ecaffe.training.hyperparameters import Hyperparameters
from ecaffe.training.job import Job
from ecaffe.training.run import Run


@dataclass
class _DeviceConfig:
    device: str = "auto"
    threads: int | None = None
    is_set_in_caffe: bool = True  # in a program, Caffe stays on the CPU until `set_device` is called


_requested = _DeviceConfig()


def _join_torchrun() -> None:
    if ranks.by_torchrun() and ranks.count() > 1:
        from ecaffe.torch.training.distributed import TorchWorld

        ranks.join(TorchWorld)


def ask_for_device(device: str, threads: int | None) -> None:
    """Note the device for whichever engine is chosen later. The two need not see the same GPUs."""
    _requested.device = device
    _requested.threads = threads
    _requested.is_set_in_caffe = False
    _join_torchrun()


def set_device(device: str = "auto", threads: int | None = None) -> str:
    """Choose where nets run, and return the choice.

    Under mpirun or torchrun, a machine's ranks take its GPUs in turn, from N on, and share its cores.

    Args:
        device: 'cpu', 'cuda:N', or 'auto' for a GPU if there is one. ECAFFE_DEVICE takes the place of 'auto'.
        threads: default: OMP_NUM_THREADS, or all cores.

    Example:
        ecaffe.set_device("cuda:0")
    """
    _join_torchrun()
    if has_caffe():
        from ecaffe.caffe.runtime import devices

        chosen = devices.set_device(device, threads)
        _requested.is_set_in_caffe = True
    else:
        chosen = _set_torch_device(device, threads)
    _requested.device = device
    _requested.threads = threads
    return chosen


def _set_torch_device(device: str, threads: int | None) -> str:
    with needing_extra("torch", "The PyTorch engine"):
        from ecaffe.torch import devices
    _join_torchrun()
    return str(devices.set_device(device, threads))


def torch_device() -> str:
    return _set_torch_device(_requested.device, _requested.threads)


def requested_threads() -> int | None:
    return _requested.threads


def use_caffe() -> None:
    require_caffe()
    if not _requested.is_set_in_caffe:
        set_device(_requested.device, _requested.threads)


def task_named(name: str, **given: object) -> SomeTask:
    """Return a task, and refuse any of the given options that belong to another."""
    task: SomeTask = Segment() if name == "segment" else Classify()
    if name == "age":
        use_caffe()
        from ecaffe.paper.age.aligner import Aligner
        from ecaffe.paper.age.task import Age

        task = Age(Aligner)
    task.require_own_options(**given)
    return task


def engine_named(name: str, precision: str | None = None) -> Engine:
    if name == "caffe":
        use_caffe()
        from ecaffe.caffe.engine import CaffeEngine

        return CaffeEngine(precision)
    device = torch_device()
    from ecaffe.torch.engine import TorchEngine

    return TorchEngine(device, precision)


def _only_pytorch_can_load(job: Job, params: Hyperparameters) -> bool:
    if params.weights or job.task.name == "age" or not has_torch():
        return False
    from ecaffe.torch import backbones

    return backbones.is_loadable(params.backbone)


def engine_to_train(asked: str | None, job: Job, params: Hyperparameters, run: Run, precision: str | None) -> Engine:
    """A run keeps its engine. A new one is Caffe's, unless only PyTorch can serve it."""
    _join_torchrun()
    name = asked or (run.engine if run.is_started else None)
    if params.freeze and name == "caffe":
        raise EcaffeError("--freeze runs on PyTorch. Leave out --engine caffe, and use a folder that is not Caffe's.")
    if name:
        return engine_named(name, precision)
    if params.freeze or not has_caffe() or Run(params.backbone).has_net("torch"):
        return engine_named("torch", precision)

    use_caffe()
    from ecaffe.caffe.engine import CaffeEngine

    engine = CaffeEngine(precision)
    try:
        engine.load_ahead(params)
    except EcaffeError:
        if not _only_pytorch_can_load(job, params):
            raise
        job.note("It trains on PyTorch, as the Caffe engine cannot take this backbone.")
        return engine_named("torch", precision)
    return engine
