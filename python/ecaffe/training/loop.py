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
from concurrent.futures import Future
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import caffe
import numpy as np

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.graph import graph
from ecaffe.graph.schema import LayerParameter
from ecaffe.runtime import background, caffemodel, memory, network, ranks
from ecaffe.runtime.caffemodel import Array
from ecaffe.runtime.weights import fit
from ecaffe.training import parallel
from ecaffe.training.own_solver import OwnSolver, for_training_alone
from ecaffe.training.run import Run
from ecaffe.training.sampling import pass_seed

Batch = tuple[Array, ...]  # a value for each top of the data layer
Batches = Callable[[int], Batch]

_AHEAD = 3


def prefetched(batches: Batches, first: int) -> Generator[Batch, None, None]:
    """Batch `first` and those after it, made in the background."""
    with background.workers(1) as pool:
        waiting: deque[Future[Batch]] = deque(pool.submit(batches, first + i) for i in range(_AHEAD))
        while True:
            waiting.append(pool.submit(batches, first + _AHEAD))
            first += 1
            yield waiting.popleft().result()


def _make_solver(run: Run, given: OwnSolver, sample: Batch) -> caffe.SGDSolver:
    """The run's solver and net, with an Input that the loop feeds in place of the data layer."""
    net = given.training()
    source, *layers = net.layers
    shapes = {"shape": [{"dim": values.shape} for values in sample]}
    fed = replace(
        source, proto=LayerParameter(name=source.name, type="Input", top=source.proto.top, input_param=shapes)
    )
    nodes = graph.resolve(replace(net, layers=[fed, *layers])).nodes
    weights = fit(nodes, run.start_weights(), run.settings().get("new", ())).layers
    memory.require(nodes, run.train_net, "Use a smaller --crop or --batch.", len(sample[0]), learns=True)
    protos = [node.layer.proto for node in nodes]
    # Fillers draw from one stream, so none may be skipped if a new layer's is to give what it does in Caffe.
    if all(node.name in weights or network.unfilled(node.layer.proto) == node.layer.proto for node in nodes):
        protos = list(map(network.unfilled, protos))
    settings = for_training_alone(given.solver)
    settings.ClearField("snapshot")
    settings.net_param.MergeFrom(net.header)
    settings.net_param.layer.extend(protos)
    settings.snapshot_prefix = str(run.snapshots / "step")
    settings.snapshot_format = settings.BINARYPROTO
    with tempfile.TemporaryDirectory() as folder:
        files.write(Path(folder, "solver.prototxt"), str(settings))
        solver = caffe.get_solver(Path(folder, "solver.prototxt"))
    network.load(solver.net, weights)
    return solver


@contextmanager
def _deferred_stop() -> Iterator[list[int]]:
    """Ctrl-C and SIGTERM are only noted, so that the step in hand is finished and saved."""
    received: list[int] = []  # not an Event: a second signal could interrupt the handler that holds its lock
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = [signal.signal(number, lambda got, _: received.append(got)) for number in signals]
    try:
        yield received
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


def _steps(run: Run, solver: caffe.SGDSolver, given: OwnSolver, batches: Iterator[Batch]) -> Iterator[float]:
    """Take steps, and yield this rank's part of each one's loss. The rate rises in a line during the warm-up."""
    net, rate, chosen = solver.net, solver.param.base_lr, run.settings()
    losses = {name: weight for name, weight in net.blob_loss_weights.items() if weight}
    if not losses:
        raise EcaffeError(f"{run.train_net}: the net has no loss layer. Add one.")
    weigh = parallel.join(solver, given.training().layers, losses)
    passes: list[float] = []  # their losses; iter_size of them make a step

    def feed(layer: int) -> None:
        if layer == 0:
            number = solver.iter * given.solver.iter_size + len(passes)
            caffe.set_random_seed(pass_seed(chosen["seed"], number, ranks.rank(), ranks.count()))
            batch = dict(zip(net.inputs, next(batches)))
            for name, values in batch.items():
                net.blobs[name].reshape(*values.shape)
                net.blobs[name].data[...] = values
            losses.update(weigh(batch))

    def note_loss(layer: int) -> None:
        if layer == last_layer:
            passes.append(sum(weight * float(net.blobs[name].data.sum()) for name, weight in losses.items()))

    last_layer = len(net.layers) - 1
    net.before_forward(feed)
    net.after_forward(note_loss)
    while solver.iter < solver.param.max_iter:
        solver.param.base_lr = rate * min((solver.iter + 1) / max(chosen["warm_up"], 1), 1)
        passes.clear()
        solver.step(1)
        yield sum(passes) / len(passes)


def _rewind(run: Run, step: int) -> None:
    run.weights.unlink(missing_ok=True)  # max_iter has been raised, if it is there
    files.write(run.log, "".join(json.dumps(entry) + "\n" for entry in run.history()[:step]))


def _record(run: Run, solver: caffe.SGDSolver, loss: float, seconds: float, save: bool) -> None:
    if not math.isfinite(loss):
        raise _diverged(run, solver.iter)
    with run.log.open("a") as log:
        print(json.dumps({"step": solver.iter, "loss": loss, "seconds": round(seconds, 4)}), file=log)
    if save:
        _snapshot(run, solver)


def train(run: Run, batches: Batches, progress: Callable[[int, int], None]) -> None:
    """Train from the latest snapshot to the solver's max_iter, and write the run's weights."""
    given = run.own_solver()
    settings = given.solver
    every, last = settings.snapshot, settings.max_iter
    if ranks.by_first(lambda: run.weights.exists() and len(run.history()) >= last):
        return

    def own(number: int) -> Batch:  # together the ranks take the samples of one larger batch
        return batches(number * ranks.count() + ranks.rank())

    try:
        with network.caffe_errors(run.folder), _deferred_stop() as signals:
            caffe.set_random_seed(run.settings()["seed"] % 2**32)  # for the fillers of new layers
            ranks.by_first(lambda: run.snapshots.mkdir(exist_ok=True))
            solver = _make_solver(run, given, own(0))
            for state in ranks.by_first(run.states)[-1:]:
                solver.restore(state)
            ranks.by_first(lambda: _rewind(run, solver.iter))
            with closing(prefetched(own, solver.iter * settings.iter_size)) as ahead:
                started = time.perf_counter()
                for part in _steps(run, solver, given, ahead):
                    parts, stops = zip(*ranks.gather((part, bool(signals))))
                    seconds, started = time.perf_counter() - started, time.perf_counter()
                    save = any(stops) or solver.iter == last or bool(every and solver.iter % every == 0)
                    ranks.by_first(partial(_record, run, solver, sum(parts), seconds, save))
                    progress(solver.iter, last)
                    if any(stops):
                        raise KeyboardInterrupt(f"Step {solver.iter} is saved; the same command resumes from it.")
    except OSError as error:
        raise EcaffeError(f"{run.folder}: {error.strerror}. Free some space; the same command then resumes.") from None
    learned = ((name, [blob.data for blob in blobs]) for name, blobs in solver.net.params.items())
    ranks.by_first(lambda: caffemodel.write(run.weights, learned))
