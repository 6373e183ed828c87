"""Builds the net of a PyTorch run from its folder."""

import torch

from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.images.preprocessing import Preprocessing
from ecaffe.torch import backbones
from ecaffe.torch.inference.description import Description
from ecaffe.torch.inference.net import Net, examined, read_tensors
from ecaffe.training.run import Run

START_FOLDER = "start"
RESULT_FOLDER = "backbone"


def net_at_start(run: Run, description: Description, device: torch.device) -> Net:
    """Return the net with the backbone's weights of step 0, and a head of zeros."""
    start = run.folder / START_FOLDER
    folder = next((x for x in (start, run.folder / RESULT_FOLDER) if x.is_dir()), None)
    damaged = run.damaged(run.written("start")) if run.record_file.exists() else []
    if folder is None or damaged:
        raise EcaffeError(
            f"{damaged[0] if damaged else start}: it is missing or damaged. Run the training command again, which "
            "writes it anew."
        )
    pretrained = backbones.load(str(folder))
    pretrained.module.to(device)
    pretrained.preprocessing = Preprocessing.parse(description.records.get("preprocessing", {}), str(run.net))
    return Net(pretrained, examined(pretrained, folder, description.asks_library), description)


def trained_net(run: Run, description: Description, device: torch.device, weights: AnyPath | None = None) -> Net:
    weights = weights or run.weights
    net = net_at_start(run, description, device)
    net.load_tensors(read_tensors(weights), weights)
    return net
