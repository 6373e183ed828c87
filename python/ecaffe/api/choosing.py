"""Which task, engine and device a verb works with. An engine's library is loaded only when it is chosen."""

import os
from dataclasses import dataclass

from ecaffe import ranks
from ecaffe.arrays import PRECISIONS
from ecaffe.errors import EcaffeError, has_caffe, has_torch, needing_extra, require_caffe
from ecaffe.paper.age.task import Age
from ecaffe.tasks.classify import Classify
from ecaffe.tasks.segment.task import Segment
from ecaffe.tasks.task import NAMES, SomeTask
from ecaffe.training.engine import Engine
from ecaffe.training.job import Job
from ecaffe.training.recipe import Recipe
from ecaffe.training.record import ENGINES
from ecaffe.training.run import Run


@dataclass
class _DeviceConfig:
    device: str = "auto"
    threads: int | None = None
    caffe_knows: bool = True  # in a program, Caffe stays on the CPU until `set_device` is called


_wish = _DeviceConfig()


def ask_for_device(device: str, threads: int | None) -> None:
    """For whichever engine is chosen later. The two need not see the same GPUs."""
    _wish.device, _wish.threads, _wish.caffe_knows = device, threads, False
    _join_torchrun()


def _join_torchrun() -> None:
    if ranks.by_torchrun() and ranks.count() > 1:
        from ecaffe.torch.training.distributed import TorchWorld

        ranks.join(TorchWorld)


def set_device(device: str = "auto", threads: int | None = None) -> str:
    """Choose 'cpu', 'cuda:N', or 'auto' for a GPU if there is one; return the choice.

    The environment variable ECAFFE_DEVICE takes the place of 'auto'.
    Under mpirun or torchrun a machine's ranks take its GPUs in turn, from N on, and share its cores.
    """
    _join_torchrun()
    if has_caffe():
        from ecaffe.caffe.runtime import devices

        chosen, _wish.caffe_knows = devices.set_device(device, threads), True
    else:
        chosen = _torch_device(device, threads)
    _wish.device, _wish.threads = device, threads
    return chosen


def _torch_device(device: str, threads: int | None) -> str:
    with needing_extra("torch", "The PyTorch engine"):
        from ecaffe.torch import backbones
    _join_torchrun()
    place, neighbours = ranks.on_this_machine()
    if neighbours > 1 and "OMP_NUM_THREADS" not in os.environ:
        threads = threads or max((os.cpu_count() or 1) // neighbours, 1)
    return str(backbones.set_device(device, threads, place))


def use_caffe() -> None:
    require_caffe()
    if not _wish.caffe_knows:
        set_device(_wish.device, _wish.threads)


def task_named(name: str, **given: object) -> SomeTask:
    """Refuses the given options that belong to other tasks."""
    if name not in NAMES:
        raise EcaffeError(f"There is no task '{name}'. Give one of: {', '.join(NAMES)}.")
    task: SomeTask = Segment() if name == "segment" else Classify()
    if name == "age":
        use_caffe()
        from ecaffe.paper.age.aligner import Aligner

        task = Age(Aligner)
    task.require_own_options(**given)
    return task


def engine_named(name: str, precision: str | None = None) -> Engine:
    if name not in ENGINES:
        raise EcaffeError(f"There is no engine '{name}'. Give caffe or torch.")
    if precision not in (None, *PRECISIONS):
        raise EcaffeError(f"The precision is {precision!r}. Give one of: {', '.join(PRECISIONS)}.")
    if name == "caffe":
        use_caffe()
        from ecaffe.caffe.engine import CaffeEngine

        return CaffeEngine(precision)
    device = _torch_device(_wish.device, _wish.threads)
    from ecaffe.torch.engine import TorchEngine

    return TorchEngine(device, precision)


def engine_to_train(asked: str | None, job: Job, recipe: Recipe, run: Run, precision: str | None) -> Engine:
    """A run keeps its engine. A new one is Caffe's, unless only PyTorch can serve it."""
    _join_torchrun()
    if asked or run.is_started:
        return engine_named(asked or run.engine, precision)
    if recipe.freeze or not has_caffe() or Run(recipe.backbone).engine == "torch":
        return engine_named("torch", precision)
    use_caffe()
    from ecaffe.caffe.engine import CaffeEngine

    engine = CaffeEngine(precision)
    try:
        engine.load_ahead(recipe)
    except EcaffeError:
        if recipe.weights or job.task.name == "age" or not has_torch():
            raise
        from ecaffe.torch import backbones

        if not backbones.is_loadable(recipe.backbone):
            raise
        job.note("It trains on PyTorch, as the Caffe engine cannot take this backbone.")
        return engine_named("torch", precision)
    return engine
