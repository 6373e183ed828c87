"""A dense module that is called again, compiled or exported gives what its Python would."""

import random
import types

import onnxruntime
import pytest
import timm
import torch
import transformers
from functorch.compile import make_boxed_func
from torch import nn
from torch._dynamo.backends.common import aot_autograd
from torch.nn import functional

import ecaffe
from ecaffe.torch import densify, phases_loss
from torch_nets import Calling, assert_same, conv, gradients, noise, small

SCALE = 1.0


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.compiler.reset()


def dinov2():
    return transformers.Dinov2Model(
        transformers.Dinov2Config(hidden_size=16, num_hidden_layers=1, num_attention_heads=2)
    )


def test_a_transformer_takes_one_call_for_all_phases_of_each_layer():
    net, x = dinov2().eval(), noise(1, 3, 28, 42).float()
    dense = densify(net, 7, maps=True, align=False)
    dense(x)

    def products(call):
        with torch.profiler.profile() as profile:
            call()
        return sum(event.name in ("aten::linear", "aten::scaled_dot_product_attention") for event in profile.events())

    assert products(lambda: dense(x)) == products(lambda: net(x)) > 0


class Tunable(nn.Module):
    FACTOR = 1.0

    def __init__(self):
        super().__init__()
        self.body, self.config, self.gains = small(), types.SimpleNamespace(gain=1.0), [1.0]
        self.slope, enclosed = nn.LeakyReLU(), 1.0

        def enclose(value):
            nonlocal enclosed
            enclosed = value

        self.enclose, self.scaled = enclose, lambda x: x * enclosed

    def forward(self, x):
        return self.scaled(self.slope(self.body(x))) * self.config.gain * self.gains[0] * self.FACTOR * SCALE


@pytest.mark.parametrize(
    "edit",
    [
        lambda net, _: setattr(net.slope, "negative_slope", 0.5),
        lambda net, _: setattr(net.config, "gain", 2.0),
        lambda net, _: net.gains.insert(0, 2.0),
        lambda net, _: net.enclose(2.0),
        lambda net, patch: patch.setattr(Tunable, "FACTOR", 2.0),
        lambda net, patch: patch.setitem(globals(), "SCALE", 2.0),
        lambda net, _: setattr(net.body[0], "weight", nn.Parameter(-net.body[0].weight)),
        lambda net, _: net.body[0].weight.data.neg_(),
        lambda net, _: net.body.__setitem__(3, nn.Sigmoid()),
        lambda net, _: net.body[2].register_forward_hook(lambda _, __, y: -y),
    ],
)
def test_an_edit_between_two_calls_is_followed(edit, monkeypatch):
    net, x = Tunable(), noise(1, 3, 32, 32)
    dense = densify(net, 4, align=False)
    before = dense(x)
    edit(net, monkeypatch)
    assert_same(dense(x)[..., ::2, ::2], net(x))
    assert not torch.allclose(dense(x), before)


class Counting(nn.Module):
    calls = 0

    def forward(self, x):
        self.calls += 1
        return x * self.calls


def keeping(graphs):
    """A back end that notes the plain operations that it is given. A module that stayed eager gives it none."""

    def forward(graph, _):
        graphs.append(graph.code)
        return make_boxed_func(graph.forward)

    return aot_autograd(fw_compiler=forward, bw_compiler=lambda graph, _: make_boxed_func(graph.forward))


def test_a_compiled_module_is_one_graph_with_the_same_gradients_that_follows_modes_and_settings():
    net, x = nn.Sequential(conv(3), nn.BatchNorm2d(4).double(), nn.Softmax(1), conv()).eval(), noise(2, 3, 32, 32)
    dense, labels = densify(net, 2, align=True), torch.randint(4, (2, 32, 32))
    graphs = []
    compiled = torch.compile(dense, backend=keeping(graphs), fullgraph=True)
    assert_same(gradients(net, compiled(x)), gradients(net, dense(x)))
    assert len(graphs) == 1 and graphs[0].count("aten.convolution") >= 2
    assert_same(phases_loss(compiled(x), labels, compiled), phases_loss(dense(x), labels, dense))
    compiled.train()
    net[1].eps = 0.5
    assert_same(compiled(x), dense(x))
    assert net[1].num_batches_tracked == 2
    assert_same(compiled(larger := noise(3, 3, 41, 50)), dense(larger))


def test_a_compiled_transformer_returns_its_own_kind_of_output():
    dense, x = densify(dinov2().eval(), 7, align=False), noise(1, 3, 28, 42).float()
    got, wanted = torch.compile(dense, backend=keeping(graphs := []), fullgraph=True)(pixel_values=x), dense(x)
    assert type(got) is type(wanted) and len(graphs) == 1 and "layer_norm" in graphs[0]
    assert_same(got.last_hidden_state, wanted.last_hidden_state, 1e-5)


def test_under_the_compiler_a_module_with_hooks_or_a_state_stays_eager():
    net, x, seen = nn.Sequential(small(), Counting()), noise(1, 3, 32, 32), []
    compiled = torch.compile(nn.Sequential(densify(net, 4, align=False), nn.Identity()), backend="aot_eager")
    assert_same(2 * compiled(x), compiled(x))
    drawing = torch.compile(
        densify(nn.Sequential(small(), Calling(lambda y: y * random.random())), 4, align=False), backend="eager"
    )
    assert not torch.equal(drawing(x), drawing(x))
    hooked = small()
    hooked[0].register_forward_hook(lambda *_: seen.append(1))
    compiled = torch.compile(densify(hooked, 4, align=False), backend="aot_eager")
    compiled(x), compiled(x)
    assert len(seen) == 2


def excited():
    gate = Calling(lambda x: x * x.mean((2, 3), keepdim=True).sigmoid())
    turned = Calling(lambda x, norm: norm(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2), nn.LayerNorm(4))
    pools = nn.MaxPool2d(3, 2, 1), nn.AvgPool2d(3, 2, 1, count_include_pad=False)
    return nn.Sequential(conv(3), gate, *pools, turned, conv(), nn.Softmax(1))


def plain():
    return nn.Sequential(small(), nn.MaxPool2d(2))


def segmenter():
    return Calling(lambda x, body: functional.interpolate(body(x), x.shape[2:], mode="bilinear"), plain())


@pytest.mark.parametrize("make, options", [(excited, {"align": False}), (plain, {}), (segmenter, {})])
def test_a_cnn_exports_with_a_free_batch_height_and_width(make, options, tmp_path):
    dense, free = densify(make().float().eval(), 8, **options), torch.export.Dim.DYNAMIC
    example, shapes = noise(2, 3, 96, 128).float(), (({0: torch.export.Dim("batch"), 2: free, 3: free},),)
    program = torch.export.export(dense, (example,), dynamic_shapes=shapes)
    torch.onnx.export(dense, (example,), tmp_path / "dense.onnx", dynamic_shapes=shapes, verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "dense.onnx")
    for x in (noise(1, 3, 101, 75).float(), noise(3, 3, 64, 160).float()):
        assert_same(program.module()(x), dense(x), 1e-5)
        (got,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
        assert_same(torch.from_numpy(got), dense(x), 1e-4)


def test_a_transformer_exports_to_onnx_with_a_free_batch(tmp_path):
    net = timm.create_model("test_vit", img_size=32, depth=1).eval()
    dense, x = densify(net, 8, method="forward_features", maps=True, align=True), noise(3, 3, 32, 32).float()
    shapes = (({0: torch.export.Dim("batch")},),)
    torch.onnx.export(dense, (x[:2],), tmp_path / "dense.onnx", input_names=["x"], dynamic_shapes=shapes, verbose=False)
    (got,) = onnxruntime.InferenceSession(tmp_path / "dense.onnx").run(None, {"x": x.numpy()})
    assert_same(torch.from_numpy(got), dense(x), 1e-4)


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
def test_torchscripts_tracer_is_sent_to_the_exporter():
    with pytest.raises(ecaffe.EcaffeError, match="torch.export"):
        torch.jit.trace(densify(small(), 2, align=False), noise(1, 3, 32, 32))
