"""The solver loop. A step's batch and random numbers depend on its number alone, so a run that is
resumed reaches the weights of one that never stopped."""

import json
import math
import signal
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import caffe
import numpy as np

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.graph import graph, prototxt
from ecaffe.graph.prototxt import Layer, NetFile
from ecaffe.graph.schema import TRAIN, Message, NetParameter
from ecaffe.runtime import caffemodel, network
from ecaffe.runtime.caffemodel import Array
from ecaffe.runtime.weights import fit
from ecaffe.training.run import Run

Batch = tuple[Array, ...]  # a value for each top of the data layer
Batches = Callable[[int], Batch]

_AHEAD = 3


def prefetched(batches: Batches, first: int) -> Generator[Batch, None, None]:
    """Batch `first` and those after it, made in the background."""
    with ThreadPoolExecutor(1) as pool:
        waiting: deque[Future[Batch]] = deque(pool.submit(batches, first + i) for i in range(_AHEAD))
        while True:
            waiting.append(pool.submit(batches, first + _AHEAD))
            first += 1
            yield waiting.popleft().result()


def training_layers(net: NetFile) -> list[Layer]:
    """Those of the TRAIN phase, with the data layer first."""
    chosen = [variant for variant in graph.variants(net) if variant.state.phase == TRAIN] or graph.variants(net)
    if [layer for layer in chosen[0].layers if not layer.proto.bottom] != chosen[0].layers[:1]:
        raise EcaffeError(f"{net.source}: a net to train needs one data layer, as its first. Remove the others.")
    return chosen[0].layers


def _make_solver(run: Run, settings: Message, sample: Batch) -> caffe.SGDSolver:
    """The run's solver and net, with an Input that the loop feeds in place of the data layer."""
    net = prototxt.read(run.train_net)
    source, *layers = training_layers(net)
    shapes = {"shape": [{"dim": values.shape} for values in sample]}
    fed = replace(
        source,
        proto=type(source.proto)(name=source.name, type="Input", top=source.proto.top, input_param=shapes),
    )
    nodes = graph.resolve(replace(net, layers=[fed, *layers])).nodes
    start = caffemodel.read(run.start)
    weights = fit(nodes, start, run.settings().get("new", ())).layers
    network.require_memory(nodes, run.train_net, "Use a smaller --crop or --batch.", 2 * len(sample[0]))
    proto = NetParameter(layer=[network.unfilled(n.layer.proto) if n.name in weights else n.layer.proto for n in nodes])
    for field in (
        "net",
        "train_net",
        "test_net",
        "test_iter",
        "test_interval",
        "test_state",
        "snapshot",
        "weights",
    ):
        settings.ClearField(field)
    settings.net_param.CopyFrom(proto)
    settings.snapshot_prefix = str(run.snapshots / "step")
    settings.snapshot_format = settings.BINARYPROTO
    with tempfile.TemporaryDirectory() as folder:
        files.write(Path(folder, "solver.prototxt"), str(settings))
        solver = caffe.get_solver(Path(folder, "solver.prototxt"))
    network.load(solver.net, weights)
    return solver


@contextmanager
def _deferred_stop() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM set the event, so that the step in hand is finished and saved."""
    stop = threading.Event()
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = [signal.signal(number, lambda *_: stop.set()) for number in signals]
    try:
        yield stop
    finally:
        for number, handler in zip(signals, previous):
            signal.signal(number, handler)


def _diverged(run: Run, step: int) -> EcaffeError:
    kept = f"The last good snapshot is {run.states()[-1]}" if run.states() else f"{run.start} is untouched"
    return EcaffeError(
        f"{run.folder}: the loss or the weights became NaN or infinite by step {step}, which mostly means that "
        f"the learning rate is too high. {kept}. Lower base_lr in {run.solver}, and run the command again."
    )


def _snapshot(run: Run, solver: caffe.SGDSolver) -> None:
    if not all(np.isfinite(blob.data).all() for blobs in solver.net.params.values() for blob in blobs):
        raise _diverged(run, solver.iter)
    solver.snapshot()
    run.drop_old_snapshots()


def _steps(run: Run, solver: caffe.SGDSolver, batches: Iterator[Batch], seed: int, warm_up: int) -> Iterator[float]:
    """Take steps, and yield each one's loss. The rate rises in a line over the first `warm_up`."""
    net, rate = solver.net, solver.param.base_lr
    losses = {name: weight for name, weight in net.blob_loss_weights.items() if weight}
    if not losses:
        raise EcaffeError(f"{run.train_net}: the net has no loss layer. Add one.")

    def feed(layer: int) -> None:  # before every pass, of which iter_size makes a step
        for name, values in zip(net.inputs, next(batches)) if layer == 0 else ():
            net.blobs[name].reshape(*values.shape)
            net.blobs[name].data[...] = values

    net.before_forward(feed)
    while solver.iter < solver.param.max_iter:
        caffe.set_random_seed((seed * 1_000_003 + solver.iter) % 2**32)
        solver.param.base_lr = rate * min((solver.iter + 1) / max(warm_up, 1), 1)
        solver.step(1)
        yield sum(weight * float(net.blobs[name].data.sum()) for name, weight in losses.items())


def train(run: Run, batches: Batches, progress: Callable[[int, int], None]) -> None:
    """Train from the latest snapshot to the solver's max_iter, and write the run's weights."""
    settings, chosen = prototxt.read_solver(run.solver), run.settings()
    history, every = run.history(), settings.snapshot
    if run.weights.exists() and len(history) >= settings.max_iter:
        return
    try:
        with network.caffe_errors(run.folder), _deferred_stop() as stop:
            run.snapshots.mkdir(exist_ok=True)
            caffe.set_random_seed(chosen["seed"])  # for the fillers of new layers
            solver = _make_solver(run, settings, batches(0))
            if run.states():
                solver.restore(run.states()[-1])
            run.weights.unlink(missing_ok=True)  # max_iter has been raised, if it is there
            files.write(run.log, "".join(json.dumps(entry) + "\n" for entry in history[: solver.iter]))
            with (
                closing(prefetched(batches, solver.iter * settings.iter_size)) as ahead,
                run.log.open("a") as log,
            ):
                started = time.perf_counter()
                for loss in _steps(run, solver, ahead, chosen["seed"], chosen["warm_up"]):
                    if not math.isfinite(loss):
                        raise _diverged(run, solver.iter)
                    seconds, started = time.perf_counter() - started, time.perf_counter()
                    print(
                        json.dumps({"step": solver.iter, "loss": loss, "seconds": round(seconds, 4)}),
                        file=log,
                        flush=True,
                    )
                    progress(solver.iter, settings.max_iter)
                    stopping = stop.is_set()
                    if stopping or solver.iter == settings.max_iter or (every and solver.iter % every == 0):
                        _snapshot(run, solver)
                    if stopping:
                        raise KeyboardInterrupt(f"Step {solver.iter} is saved; the same command resumes from it.")
    except OSError as error:
        raise EcaffeError(f"{run.folder}: {error.strerror}. Free some space; the same command then resumes.") from None
    caffemodel.write(run.weights, ((name, [b.data for b in blobs]) for name, blobs in solver.net.params.items()))
