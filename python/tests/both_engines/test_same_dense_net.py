"""Both engines make the same dense net of one model."""

import numpy as np
import timm
import torch

import ecaffe
import ecaffe.torch
from basics import assert_close
from nets import run
from torch_nets import noise


def test_the_two_engines_agree_in_every_phase_with_real_weights(resnet18, here):
    ecaffe.densify(
        resnet18.net, "dense.prototxt", output_stride=8, weights=resnet18.weights, weights_out="w.caffemodel"
    )
    x = noise(1, 3, 224, 256).float()
    wanted = run("dense.prototxt", "w.caffemodel", data=x.numpy()).blobs["res5b"].data
    module = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    with torch.no_grad():
        got = ecaffe.torch.densify(module, 8, method="forward_features", align=False)(x)
    assert np.ptp(wanted) > 1
    assert_close(got.numpy(), wanted)
