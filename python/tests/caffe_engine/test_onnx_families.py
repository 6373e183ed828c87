"""Today's nets through ONNX and timm."""

import itertools
import json
import os
from pathlib import Path

import numpy as np
import onnx
import pytest
import safetensors.torch
import timm
import torch
import torchvision
from onnx import numpy_helper

import ecaffe
import ecaffe.torch
from basics import assert_close
from ecaffe.caffe.graph import prototxt
from marks import slow_if
from nets import noise, run
from onnx_nets import assert_dense_verifies, assert_imports, exported
from torch_nets import Calling, disturbed

LIGHT = Path(onnx.__file__).parent / "backend/test/data/light"
QUICK = "regnety_002 mobilenetv2_050 mobilenetv3_small_050 tf_efficientnet_b0 convnext_atto shufflenet ghostnet_050"
SLOW = "resnet50d seresnet50 densenet121 inception_v3 legacy_xception efficientnet_b0"
NAMES = f"{QUICK} {SLOW}".split()
ON_BOTH_ENGINES = ("mobilenetv3_small_050", "tf_efficientnet_b0", "shufflenet")
PACKAGED = "bvlc_alexnet densenet121 inception_v1 inception_v2 resnet50 shufflenet squeezenet vgg19 zfnet512".split()


def classifier(name):
    torch.manual_seed(0)
    return disturbed(torchvision.models.shufflenet_v2_x0_5() if name == "shufflenet" else timm.create_model(name), 128)


@pytest.mark.parametrize("name", slow_if(lambda name: name in SLOW, NAMES))
def test_an_exported_classifier_imports_becomes_dense_and_verifies(here, name):
    assert_dense_verifies(assert_imports(exported(classifier(name), (128, 160))))


@pytest.mark.parametrize("name", slow_if(lambda name: name not in ON_BOTH_ENGINES, NAMES))
def test_the_two_engines_agree_on_an_exported_net_in_every_phase(here, name):
    module = classifier(name)
    trunk = (
        torch.nn.Sequential(*list(module.children())[:-1])
        if name == "shufflenet"
        else Calling(lambda x, m: m.forward_features(x), module)
    )
    side = 139 if name == "inception_v3" else 128
    written = ecaffe.import_model(exported(trunk, (side, side), input_names=["x"], output_names=["y"]), "net")
    dense = ecaffe.densify(written.net, "dense.prototxt", output_stride=8)
    x = noise(1, 3, side, side)
    got = run(str(dense.net), str(written.weights), x=x).blobs["y"].data
    with torch.no_grad():
        wanted = ecaffe.torch.densify(trunk, 8, align=False)(torch.tensor(x)).numpy()
    if got.shape != wanted.shape or name in ("inception_v3", "legacy_xception"):
        got, wanted = got[..., ::4, ::4], wanted[..., ::4, ::4]  # unpadded nets' last phases differ in length
    assert_close(got, wanted)


@pytest.mark.parametrize(
    "name, options",
    slow_if(
        lambda name, options: "dynamo" in options and name != "convnext_atto",
        itertools.product(
            ["mobilenetv3_small_050", "convnext_atto"], [{"dynamo": True}, {"opset_version": 11}, {"opset_version": 9}]
        ),
    ),
)
def test_other_opsets_spell_the_same_layers(here, name, options):
    kinds = {x.proto.type for x in prototxt.read(assert_imports(exported(classifier(name), **options)).net).layers}
    assert (
        kinds >= ({"GELU", "LayerNorm"} if "convnext" in name else {"HardSwish", "HardSigmoid"})
        and "Power" not in kinds
    )


def seeded(path):
    """The package's models have one number for all weights."""
    model, rng = onnx.load(path), np.random.default_rng(0)
    shapes = {tensor.name: numpy_helper.to_array(tensor) for tensor in model.graph.initializer}
    for node in [node for node in model.graph.node if node.op_type == "ConstantOfShape"]:
        shape = shapes[node.input[0]]
        spread = np.sqrt(1.5 / np.prod(shape[-1 if shape[0] == 1 else 1 :]))
        values = rng.standard_normal(shape, np.float32) * spread if len(shape) > 1 else rng.uniform(0.3, 0.7, shape)
        model.graph.initializer.append(numpy_helper.from_array(values.astype(np.float32), node.output[0]))
        model.graph.node.remove(node)
    model.ir_version = 4
    onnx.save(model, "m.onnx")
    return "m.onnx"


@pytest.mark.parametrize("name", slow_if(lambda name: name not in ("inception_v1", "squeezenet"), PACKAGED))
def test_the_onnx_packages_models_import_become_dense_and_verify(here, name):
    assert_dense_verifies(assert_imports(seeded(LIGHT / f"light_{name}.onnx")))


@pytest.mark.slow
def test_a_timm_folder_is_what_its_config_names_and_its_weights_go_back(here, shapes_data):
    module = classifier("tf_mobilenetv3_small_075").float()
    Path("model").mkdir()
    torch.save(module.state_dict(), "model/pytorch_model.bin")
    stated = {"input_size": [3, 64, 64], "mean": [0.5] * 3, "std": [0.5] * 3}
    Path("model/config.json").write_text(
        json.dumps({"architecture": "tf_mobilenetv3_small_075", "pretrained_cfg": stated})
    )
    written, image = (
        ecaffe.import_model("model", "net"),
        np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8),
    )
    x = torch.tensor(image).permute(2, 0, 1)[None] / 127.5 - 1
    assert_close(ecaffe.forward(written.net, written.weights, image)["logits"], module(x)[0].detach())
    assert 'name: "blocks.0.0.conv_dw"' in written.net.read_text()

    dense = assert_dense_verifies(written)
    assert not ecaffe.export(dense.net, dense.weights, "back.safetensors").notes
    back = safetensors.torch.load_file("back.safetensors")
    assert back.keys() == module.state_dict().keys() and all(
        torch.equal(back[k], x) for k, x in module.state_dict().items()
    )

    options = {"backbone": "net", "head": 8, "steps": 2, "batch": 2, "crop": 64}
    assert list(ecaffe.compare("segment", shapes_data, "runs", **options).nets)[-1] == "dpoa"
    assert (
        "gives our outputs"
        in ecaffe.export("runs/dpoa/deploy.prototxt", "runs/dpoa/weights.caffemodel", "dpoa.onnx").notes[-1]
    )
    assert (
        "gives our outputs"
        in ecaffe.export("runs/dense/deploy.prototxt", "runs/dense/weights.caffemodel", "dense.onnx").notes[-1]
    )
    assert ecaffe.localize(image, backbone="net").rows
    assert any("approximate" in note for note in ecaffe.predict("segment", "runs/dense", image, tile=32).notes)


def small_resnet():
    torch.manual_seed(0)
    return timm.create_model("resnet18", num_classes=4)


@pytest.mark.parametrize("suffix", ["pth", "pt", "bin"])
def test_a_bare_state_dict_is_known_by_its_tensors_with_a_note(here, suffix):
    module, x = small_resnet().eval(), noise(1, 3, 224, 224)
    torch.save({"epoch": 3, "state_dict": torch.nn.DataParallel(module).state_dict()}, f"net.{suffix}")
    written = ecaffe.import_model(f"net.{suffix}", "net")
    assert "taken for a plain ResNet-18" in written.notes[0]
    assert_close(run(written.net, written.weights, data=x).blobs["fc1000"].data, module(torch.tensor(x)).detach())


def test_a_variant_with_the_same_tensors_is_not_taken_for_the_plain_net(here):
    safetensors.torch.save_file(small_resnet().state_dict(), "model.safetensors")
    Path("config.json").write_text('{"architecture": "resnetblur18", "num_classes": 4}')
    assert "REFLECT" in ecaffe.import_model("model.safetensors", "blurred").net.read_text()
    for config, message in (
        ('{"architecture": "resnet19"}', "timm does not have"),
        ('{"architecture": "regnety_002"}', "do not fit"),
        ("{", "not valid JSON"),
    ):
        Path("config.json").write_text(config)
        with pytest.raises(ecaffe.EcaffeError, match=message):
            ecaffe.import_model("model.safetensors", "other")


def test_nothing_in_a_pickle_is_run(here):
    class Planted:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    torch.save({"conv1.weight": Planted()}, "planted.pth")
    with pytest.raises(ecaffe.EcaffeError, match="never run"):
        ecaffe.import_model("planted.pth", "net")
    assert not Path("ran").exists()
