"""`refine`, and the commands `features` and `refine`."""

import copy
import itertools
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import timm
import torch
import transformers
from PIL import Image
from timm.models._hub import save_for_hf

import ecaffe
from ecaffe import images
from ecaffe.torch import features, refine
from ecaffe.torch.pixel_features.refinement import Refinement
from torch_nets import assert_same, noise, reflected, small

QUICKLY = ["--steps", 4, "--batch", 2, "--crop", 32, "--rate", 1e-3]


@pytest.fixture
def photos(here, shapes_data):
    Path("photos/more").mkdir(parents=True)
    for name, size in (("a.jpg", (64, 64)), ("b.png", (51, 37)), ("more/c.jpg", (40, 64))):
        Image.open(shapes_data / "JPEGImages/val_000.jpg").resize(size).save(f"photos/{name}")
    return Path("photos")


@pytest.fixture
def vit(here):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    model = transformers.ViTForImageClassification(transformers.ViTConfig(**sizes, image_size=32, patch_size=8)).eval()
    model.save_pretrained("vit")
    Path("vit/preprocessor_config.json").write_text('{"image_mean": [0.5, 0.5, 0.5], "image_std": 0.25}')
    return model


def test_refine_teaches_the_mean_of_the_four_shifted_originals():
    torch.manual_seed(0)
    net, x = small().train(), noise(2, 3, 32, 32)
    wanted = sum(net(reflected(x, *shift)) for shift in itertools.product((-2, 2), repeat=2)).detach() / 4
    before = (net(x) - wanted).square().mean().item()
    losses = refine(net, [(x, torch.zeros(2))], steps=40, rate=1e-2)
    assert len(losses) == 40 and losses[0] == pytest.approx(before)
    assert (net(x) - wanted).square().mean() < before / 2 and net.training


def test_refine_keeps_batch_statistics_and_takes_no_step_on_nan():
    model, x = timm.create_model("test_resnet").train(), torch.randn(2, 3, 64, 64)
    statistics = copy.deepcopy(list(model.buffers()))
    with pytest.raises(ecaffe.EcaffeError, match="ended after 1 steps"):
        refine(model, iter([x]), steps=2)
    with pytest.raises(ecaffe.EcaffeError, match="step 1 is nan"):
        refine(model, [x * torch.nan], steps=2)
    assert all(map(torch.equal, statistics, model.buffers())) and all(p.isfinite().all() for p in model.parameters())


def test_the_features_command_writes_what_the_function_gives_and_foresees_its_disk(cli, photos, vit):
    code, printed = cli("features", photos, "--model", "vit", "-o", "out", "--dry-run")
    assert code == 0 and "3 images, 16 channels at stride 2: about 0.1 MB" in printed and not Path("out").exists()
    assert cli("features", photos, "--model", "vit", "-o", "out")[0] == 0
    x = (torch.tensor(np.array(Image.open("photos/b.png"))).permute(2, 0, 1)[None] / 255 - 0.5) / 0.25
    assert_same(torch.tensor(np.load("out/b.features.npy")).float(), features(vit)(x)[0], 1e-3)
    assert Image.open("out/more/c.features.jpg").size == (3 * 40, 64)


def test_the_features_command_goes_on_past_a_damaged_image_and_stops_before_the_disk_is_full(
    cli, photos, vit, monkeypatch
):
    Path("photos/a.jpg").write_bytes(Path("photos/a.jpg").read_bytes()[:900])
    code, printed = cli("features", photos, "--model", "vit", "-o", "out", "--longest", 32, "--stride", 4)
    assert code == 2 and "a.jpg: cannot read it" in printed and np.load("out/more/c.features.npy").shape == (16, 8, 5)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    code, printed = cli("features", photos, "--model", "vit", "-o", "full")
    assert code == 2 and "are free" in printed and not Path("full").exists()


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda: Path("vit/config.json").write_text("{"), "not a JSON object"),
        (lambda: Path("vit/config.json").unlink(), "no config.json of timm or transformers"),
        (lambda: Path("vit/model.safetensors").write_bytes(b"short"), "its library cannot load it"),
        (lambda: shutil.rmtree("vit"), "it is no folder, and no hub name"),
    ],
)
def test_a_damaged_model_is_named(cli, photos, vit, damage, message):
    damage()
    code, printed = cli("features", photos, "--model", "vit", "-o", "out")
    assert code == 2 and message in printed


def test_a_stopped_refinement_goes_on_to_the_same_weights_and_loads_in_transformers(cli, photos, vit, monkeypatch):
    assert cli("refine", "vit", "--pictures", photos, "-o", "whole", *QUICKLY)[0] == 0
    monkeypatch.setattr("ecaffe.torch.training.refining.SECONDS_BETWEEN_SNAPSHOTS", 1e-9)
    step = Refinement.step

    def stopping(run, done, images):
        if done == 2:
            raise KeyboardInterrupt
        return step(run, done, images)

    with monkeypatch.context() as patch:
        patch.setattr(Refinement, "step", stopping)
        assert cli("refine", "vit", "--pictures", photos, "-o", "stopped", *QUICKLY)[0] == 130
    code, printed = cli("refine", "vit", "--pictures", photos, "-o", "stopped", *QUICKLY[:-1], 0.5)
    assert code == 2 and "rate was 0.001" in printed
    code, printed = cli("refine", "vit", "--pictures", photos, "-o", "stopped", *QUICKLY)
    assert code == 0 and "2 of 4 steps were done already" in printed
    whole, stopped = (type(vit).from_pretrained(name).state_dict() for name in ("whole", "stopped"))
    assert all(torch.equal(whole[name], stopped[name]) for name in whole)
    changed = [name for name, values in vit.state_dict().items() if not torch.equal(values, whole[name])]
    assert changed and not any(name.startswith("classifier") for name in changed)
    assert Path("whole/preprocessor_config.json").read_text() == Path("vit/preprocessor_config.json").read_text()
    code, printed = cli("refine", "vit", "--pictures", photos, "-o", "vit", *QUICKLY)
    assert code == 2 and "it holds files but is no run folder" in printed


def test_refine_notices_other_images_and_a_cut_result(cli, photos, vit):
    command = "refine", "vit", "--pictures", photos, "-o", "out", *QUICKLY
    cli(*command)
    result = Path("out/model.safetensors")
    whole = result.read_bytes()
    result.write_bytes(whole[:100])
    assert cli(*command)[0] == 0
    assert result.read_bytes() == whole
    assert not Path("out/snapshots").exists()

    Image.open("photos/b.png").rotate(180).save("photos/b.png")
    code, printed = cli(*command)
    assert code == 2
    assert "the training images changed" in printed


@pytest.mark.parametrize("name, done", [("stopped", 2), ("finished", 4)])
def test_a_folder_that_0_3_0_refined_goes_on(cli, here, name, done):
    tests = Path(__file__).parents[1]
    shutil.copytree(tests / "stored_refine" / name, "out")
    for index in range(4):  # the images that it was trained on
        image = (np.arange(40 * 44 * 3).reshape(40, 44, 3) * 7 % 251).astype(np.uint8)
        images.write(f"photos/{index}.png", np.roll(image, 5 * index, 1) // np.uint8(index + 1))
    options = "--pictures photos -o out --steps 4 --batch 2 --crop 16 --rate 0.01".split()
    code, printed = cli("refine", tests / "stored/0.3.0/vit", *options)
    assert code == 0
    assert f"{done} of 4 steps were done already" in printed
    load = transformers.AutoModel.from_pretrained
    expected = load(tests / "stored_refine/finished").embeddings.position_embeddings
    assert_same(load("out").embeddings.position_embeddings, expected, 1e-3)


def test_the_features_command_takes_bands_and_frames_and_prints_no_control_code(cli, here, vit):
    tifffile.imwrite("five.tif", np.zeros((32, 32, 5), np.uint8), planarconfig="contig", photometric="minisblack")
    assert cli("features", "five.tif", "--model", "vit", "-o", "out", "--bands", "5,1,2")[0] == 0
    Image.new("RGB", (32, 32)).save("two.gif", save_all=True, append_images=[Image.new("RGB", (32, 32), "red")])
    _, printed = cli("features", "two.gif", "--model", "vit", "-o", "a\x1b[0m")
    assert len(list(Path("a\x1b[0m").glob("*.npy"))) == 2
    assert "\x1b" not in printed


def test_both_commands_run_without_caffe_and_a_refined_timm_model_loads_in_timm(photos):
    model = timm.create_model("test_resnet", num_classes=3, zero_init_last=False)
    save_for_hf(model, "resnet", safe_serialization=True)
    script = f"""if True:
        import sys
        sys.modules["caffe"] = None
        from ecaffe.cli import main
        assert main(["refine", "resnet", "--pictures", "photos", "-o", "refined", *{list(map(str, QUICKLY))}]) == 0
        assert main(["features", "photos", "--model", "refined", "-o", "out"]) == 0
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    refined = timm.create_model("local-dir:refined", pretrained=True)
    assert torch.equal(refined.fc.weight, model.fc.weight) and not torch.equal(refined.bn1.bias, model.bn1.bias)


def test_the_table_of_probes_has_every_row(capsys, vit, shapes_data, monkeypatch):
    script = runpy.run_path(str(Path(__file__).parents[3] / "scripts/probe_table.py"))
    for name, value in (("HEAD_STEPS", 30), ("REFINE_CROP", 32)):
        monkeypatch.setitem(script["main"].__globals__, name, value)
    options = ["--side", "32", "--every", "4", "--refine-steps", "1", "--no-costs", "--rows", *script["ROWS"]]
    script["main"](["vit", "--data", str(shapes_data), *options])
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[1:]]
    assert [row[1].strip() for row in rows] == list(script["ROWS"]) and all(0 < float(row[2]) < 100 for row in rows)
