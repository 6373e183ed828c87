"""`ecaffe reproduce`: one of the paper's experiments, from the downloads to its tables."""

import string
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ecaffe import files, outputs
from ecaffe.api.arguments import source_of
from ecaffe.api.choosing import use_caffe
from ecaffe.api.configs.experiments import ReproduceConfig, TrainingExperiment, VocConfig
from ecaffe.caffe.engine import CaffeEngine
from ecaffe.errors import reporting_paths
from ecaffe.files import AnyPath
from ecaffe.paper import cub, fine_tuned, sources
from ecaffe.paper.experiment import PROTOTXTS, Experiment
from ecaffe.paper.voc import chain
from ecaffe.records import Record
from ecaffe.training.comparison import stages
from ecaffe.training.run import Run

_RUNNERS: dict[str, Callable[[Experiment], str]] = {
    "voc": partial(chain.run, year=None),
    "voc2011": partial(chain.run, year=2011),
    "voc2012": partial(chain.run, year=2012),
    "cub": cub.run,
    "indoor": fine_tuned.indoor,
    "age": fine_tuned.age,
}
_FILES = (*stages.FILES, "tables.md", "plan.json", "figure.png", "fcn-*", "split", "submissions")


@dataclass
class Reproduced:
    out: Path
    tables: str


def _path(given: AnyPath | None) -> Path | None:
    return Path(given) if given else None


def _own_options(config: ReproduceConfig) -> Record:
    """Return the options that only some experiments have."""
    names = ("longest", "size", "own_size", "component", "batch", "aligned", "mtcnn")
    options = {name: getattr(config, name) for name in names if hasattr(config, name)}
    options["test_data"] = _path(getattr(config, "test_data", None))
    if isinstance(config, VocConfig) and config.data:
        options["source"] = source_of(Path(config.data), config)
    return options


@reporting_paths
@outputs.of_command("reproduce")
def reproduce(config: ReproduceConfig) -> Reproduced:
    use_caffe()
    experiment = Experiment(
        out=_path(config.out) or Path("runs", config.command),
        prototxts=_path(config.prototxt) or PROTOTXTS / config.command.rstrip(string.digits),
        sources=sources.read_sources(config.sources),
        progress=config.progress,
        say=config.say,
        data=_path(config.data),
        weights=_path(config.weights),
        options=_own_options(config),
    )
    if isinstance(config, TrainingExperiment):
        experiment.steps = config.steps
        experiment.hours = config.hours
        experiment.without = config.without
        experiment.precision = config.precision
        config.say(f"device: {CaffeEngine(config.precision).training_device()}")
    else:
        config.say(f"device: {CaffeEngine().device()}")

    experiment.require_inputs()
    has_run_here = any(Run(experiment.out / name).is_started for name in ("baseline", "fcn-32s", "dense-32s"))
    outputs.claim_folder(experiment.out, _FILES, is_own=has_run_here)
    tables = _RUNNERS[config.command](experiment)
    paths = filter(None, [experiment.out, experiment.data, experiment.weights, experiment.prototxts])
    tables = files.without_folders(tables, paths)
    files.write(experiment.out / "tables.md", tables)
    return Reproduced(experiment.out, tables)
