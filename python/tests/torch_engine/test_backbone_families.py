"""A library's model gives the library's own input and features."""

import http.server
import json
import runpy
import threading
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import torch
import transformers

import ecaffe
import ecaffe.torch
from ecaffe.torch import backbones

SCRIPT = runpy.run_path(str(Path(__file__).parents[3] / "scripts/backbone_families.py"))
USUAL = ["clip", "dinov3_vit", "mobilevit", "sam", "siglip", "swin", "vit_mae", "timm/vision_transformer"]
TINY = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 64}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", USUAL)
def test_a_usual_family_gives_its_own_features(family):
    assert SCRIPT["verdict"](family) == "equal"


@pytest.mark.slow
def test_every_family_gives_its_own_features_or_is_refused():
    assert SCRIPT["main"]([]) == 0


def test_swin_keeps_shifting_its_windows_after_a_small_image():
    config = transformers.SwinConfig(patch_size=32, embed_dim=8, depths=[2], num_heads=[1], initializer_range=0.3)
    model, image = transformers.SwinModel(config).eval(), torch.randn(1, 3, 448, 448)
    pixels = ecaffe.torch.features(model, density=1)
    with torch.no_grad():
        wanted = model(image).last_hidden_state
        pixels(torch.randn(1, 3, 224, 224))
        assert torch.allclose(pixels.cells(image).flatten(2).mT, wanted, atol=1e-4)


def test_a_vit_without_its_pooler_is_the_same_each_time_and_its_processor_goes_with_it(here):
    transformers.ViTModel(transformers.ViTConfig(**TINY), add_pooling_layer=False).save_pretrained("model")
    stated = {"image_processor_type": "SiglipImageProcessor", "image_mean": [0.25] * 3, "image_std": [0.5] * 3}
    Path("model/processor_config.json").write_text(json.dumps({"image_processor": stated}))
    first = backbones.load("model")
    first.save(Path("copy"))
    second = backbones.load("copy")
    assert first.digest() == second.digest()
    assert torch.allclose(second.normalised(np.zeros((1, 1, 1, 3))), torch.tensor(-0.5), atol=1e-5)


def test_a_folders_own_code_is_refused_without_a_question(here):
    Path("model").mkdir()
    Path("model/config.json").write_text(json.dumps({"model_type": "mine", "auto_map": {"AutoModel": "mine.Model"}}))
    with pytest.raises(ecaffe.EcaffeError, match="no 'mine', and a model's own code is never run"):
        backbones.load("model")


def test_a_gated_model_says_to_log_in(here, monkeypatch):
    class Gate(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response(401)
            self.send_header("X-Error-Code", "GatedRepo")
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Gate) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        download = huggingface_hub.hf_hub_download
        local = {"endpoint": f"http://127.0.0.1:{server.server_port}", "cache_dir": "cache", "token": False}
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *names: download(*names, **local))
        with pytest.raises(ecaffe.EcaffeError, match="gated.*hf auth login"):
            backbones.load("someone/tiny")
        server.shutdown()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_half_precision_model_is_refined_as_its_float32_copy_is(dtype):
    def losses(final):
        torch.manual_seed(0)
        model = transformers.Dinov2Model(transformers.Dinov2Config(**TINY, image_size=56)).to(dtype).to(final)
        return ecaffe.torch.refine(model, [torch.randn(2, 3, 56, 56)], steps=3)

    assert losses(dtype) == losses(torch.float32)
