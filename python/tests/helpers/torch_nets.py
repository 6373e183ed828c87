"""Small models of many families, as modules that end at their last map, and checks that use the original alone."""

import timm
import torch
import torchvision
import transformers
from torch import nn
from torch.nn import functional

import ecaffe.torch

TIMM = """
    resnet18 resnet50d seresnet50 resnext50_32x4d res2net50_26w_4s regnety_004 densenet121 vgg11 inception_v3
    legacy_xception mobilenetv2_100 mobilenetv3_large_100 efficientnet_b0 tf_efficientnet_b0 convnext_atto
    convnextv2_atto ghostnet_100 repvgg_a0 cspdarknet53 hrnet_w18_small resnetv2_50x1_bit pvt_v2_b0
""".split()
TORCHVISION = {"shufflenet_v2_x0_5": -1, "squeezenet1_1": 1, "googlenet": -3, "alexnet": 1}  # the children to keep
TRANSFORMERS = ["vit", "dinov2", "swin", "mit"]
FAMILIES = [*TIMM, *TORCHVISION, *TRANSFORMERS]


class Calling(nn.Module):
    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x):
        return self.function(x, *self.parts)


def as_map(tokens, x, patch):
    return tokens[:, 1:].mT.unflatten(2, (x.shape[2] // patch, x.shape[3] // patch))


def _transformer(name):
    if name == "vit":
        model = timm.create_model("vit_tiny_patch16_224", depth=2, dynamic_img_size=True, dynamic_img_pad=True)
        return Calling(lambda x, m: as_map(m.forward_features(x), functional.pad(x, (0, 15, 0, 15)), 16), model)
    if name == "dinov2":
        config = transformers.Dinov2Config(hidden_size=48, num_hidden_layers=2, num_attention_heads=2, patch_size=14)
        return Calling(lambda x, m: as_map(m(x).last_hidden_state, x, 14), transformers.Dinov2Model(config))
    if name == "swin":
        model = timm.create_model(
            "swin_tiny_patch4_window7_224", depths=(2, 2, 2, 2), embed_dim=24, strict_img_size=False
        )
        return Calling(lambda x, m: m.forward_features(x).permute(0, 3, 1, 2), model)
    return Calling(lambda x, m: m(x).last_hidden_state, transformers.SegformerModel(transformers.SegformerConfig()))


def disturbed(net, side=96):
    """No branch is switched off, and BatchNorm's statistics keep the signal alive."""
    with torch.no_grad():
        for parameter in net.parameters():
            if parameter.dim() == 1 or not parameter.any():
                parameter.uniform_(0.2, 0.6)
        for part in net.modules():
            if isinstance(part, nn.BatchNorm2d):
                part.momentum = 1.0
        net.train()(torch.randn(2, 3, side, side))
    return net.double().eval()


def backbone(name):
    torch.manual_seed(0)
    if name in TORCHVISION:
        extra = {"aux_logits": False, "init_weights": False} if name == "googlenet" else {}
        return disturbed(
            nn.Sequential(*list(getattr(torchvision.models, name)(**extra).children())[: TORCHVISION[name]])
        )
    if name in TRANSFORMERS:
        return disturbed(_transformer(name), 112)
    return disturbed(Calling(lambda x, m: m.forward_features(x), timm.create_model(name, num_classes=0)), 128)


def noise(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


def shifted(x, rows, cols):
    return functional.pad(x[..., rows:, cols:], (0, cols, 0, rows))


def reflected(x, rows, cols):
    """Shifted within its own size, as an aligned phase sees it."""
    reach, (height, width) = max(abs(rows), abs(cols)), x.shape[2:]
    framed = functional.pad(x, (reach,) * 4, "reflect")
    return framed[..., reach + rows : reach + rows + height, reach + cols : reach + cols + width]


def conv(inputs=4, stride=2, kernel=3):
    return nn.Conv2d(inputs, 4, kernel, stride, kernel // 2).double()


def small():
    """Stride 8."""
    return nn.Sequential(conv(3), nn.ReLU(inplace=True), conv(), nn.Tanh(), conv())


def assert_same(got, wanted, tolerance=1e-9):
    """Within a share of the largest value; NaN fails."""
    assert got.shape == wanted.shape
    assert (got - wanted).abs().max() <= tolerance * wanted.abs().max()


def gradients(net, output):
    weights = noise(*output.shape).to(output.dtype)
    found = torch.autograd.grad((output * weights).sum(), list(net.parameters()), allow_unused=True)
    return torch.cat([gradient.flatten() for gradient in found if gradient is not None])


def assert_equivalent(net, x, output_stride, density, align=False, **options):
    rows, cols = density
    wanted = net(x)
    dense = ecaffe.torch.densify(net, output_stride, align=align, **options)
    got = dense(x)
    assert got.shape[2:] == (rows * wanted.shape[2], cols * wanted.shape[3]) and got.isfinite().all()
    assert_same(got[..., ::rows, ::cols], wanted)
    assert_same(gradients(net, got[..., ::rows, ::cols]), gradients(net, wanted))
    return dense, got
