"""The verb that takes a model of either engine out to another framework."""

from pathlib import Path

from ecaffe import outputs
from ecaffe.api.arguments import Written
from ecaffe.api.choosing import task_named, use_caffe
from ecaffe.api.configs.nets import ExportConfig
from ecaffe.api.configs.options import Say
from ecaffe.api.stored_models import weights_of
from ecaffe.api.verbs import verb
from ecaffe.errors import EcaffeError, needing_extra
from ecaffe.files import AnyPath
from ecaffe.geometry import Size
from ecaffe.training.run import Run


def _export_torch_run(run: Run, weights: AnyPath, out: AnyPath, size: Size | None, say: Say) -> Written:
    with needing_extra("torch", "Exporting a PyTorch run"):
        from ecaffe.torch import engine
        from ecaffe.torch.inference import description, net, onnx_export
    task = task_named(description.Description.read(run.net).task)
    trained = engine.TorchEngine("cpu").model(task, run, weights=weights).net
    if Path(out).suffix.lower() == ".onnx":
        say("Exporting. PyTorch takes a minute or two to trace the net.")
        return Written(Path(out), None, onnx_export.write(trained, out, size))
    if trained.description.frozen:
        net.write_tensors(Path(out), trained.tensors())
        return Written(None, Path(out), ["The file holds the head, as the backbone was frozen. ONNX holds both."])
    net.write_tensors(Path(out), trained.pretrained.module.state_dict())
    return Written(None, Path(out), [f"The file holds the backbone alone. The head's tensors are in {weights}."])


@verb(ExportConfig)
def export(config: ExportConfig) -> Written:
    """Write NAME.onnx, checked with ONNX Runtime at `size` and at another; or NAME.safetensors, with the weights
    under the names that PyTorch had for them.

    Example:
        ecaffe.export("runs/roads", None, "roads.onnx")
    """
    out = config.out
    if Path(out).suffix.lower() not in (".onnx", ".safetensors"):
        raise EcaffeError(f"{out}: cannot tell the format. End the name in .onnx or .safetensors.")
    run = Run(config.net)
    net = config.net
    weights = config.weights
    notes: list[str] = []
    if run.folder.is_dir():
        net = run.net
        weights, notes = weights_of(run, weights)
    if not weights:
        raise EcaffeError(f"{net}: a prototxt needs its weights. Give them with --weights.")
    outputs.require_free([out], [net, weights])

    if run.engine == "torch":
        written = _export_torch_run(run, weights, out, config.size, config.say)
    else:
        use_caffe()
        from ecaffe.api.net_export import export_net

        written = export_net(net, weights, out, config.size)
    written.notes[:0] = notes
    return written
