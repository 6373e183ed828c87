"""The verb that times dense nets."""

from ecaffe.api.arguments import names
from ecaffe.api.configs.experiments import BenchConfig
from ecaffe.api.verbs import verb
from ecaffe.benchmark import measure
from ecaffe.benchmark.results import Benchmark


@verb(BenchConfig)
def bench(config: BenchConfig) -> Benchmark:
    """Time dense nets beside PyTorch, ONNX Runtime and OpenVINO, once their results agree.

    Example:
        print(ecaffe.bench(only=["resnet18-dense"]).rows[0].speed)
    """
    return measure.bench(
        only=names(config.only),
        quick=config.quick,
        peers=config.peers,
        tenfold=config.tenfold,
        precision=config.precision,
        progress=config.progress,
    )
