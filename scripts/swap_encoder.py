"""Fine-tune a backbone under a 1 x 1 head and a bilinear resize, then make the backbone dense and score it again.

python scripts/swap_encoder.py timm/resnet18.a1_in1k --data camvid
"""

import argparse
from collections.abc import Callable

import numpy as np
import torch
from torch.nn import functional

import ecaffe.torch
from ecaffe.datasets.labelled_pixels import VOID, Segmentations
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.torch import backbones, devices

BATCH = 4
CROP = 224
RATE = 3e-4
HEAD_RATE = 3e-3
Encoder = Callable[[torch.Tensor], torch.Tensor]


def scores(encoder: Encoder, head: torch.nn.Module, images: torch.Tensor) -> torch.Tensor:
    return functional.interpolate(head(encoder(images)), images.shape[2:], mode="bilinear")


def fine_tuned_head(model: backbones.Pretrained, data: Segmentations, steps: int, seed: int) -> torch.nn.Module:
    """BatchNorm's statistics stay as they are."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    device = next(model.module.parameters()).device
    head = torch.nn.Conv2d(model.module.num_features, len(data.classes), 1, device=device)
    adam = torch.optim.Adam(
        [{"params": model.module.parameters()}, {"params": head.parameters(), "lr": HEAD_RATE}], RATE
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(adam, lambda step: min((step + 1) / 20, 1 - step / steps))
    for _ in range(steps):
        crops = []
        masks = []
        for image, labels in (data.load(data.train[index]) for index in rng.integers(len(data.train), size=BATCH)):
            top, left = (rng.integers(length - CROP + 1) for length in labels.shape)
            crops.append(image[top : top + CROP, left : left + CROP])
            masks.append(labels[top : top + CROP, left : left + CROP])
        found = scores(model.module.forward_features, head, model.normalised(np.stack(crops)))
        adam.zero_grad()
        functional.cross_entropy(
            found, torch.tensor(np.stack(masks), device=device).long(), ignore_index=VOID
        ).backward()
        adam.step()
        schedule.step()
    return head


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", help="a CNN of timm's")
    parser.add_argument("--data", required=True)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--every", type=int, default=1, help="score only every so many val images")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    model = backbones.load(args.model)
    data = open_segmentations(args.data)
    model.module.to(devices.set_device("auto", None))
    head = fine_tuned_head(model, data, args.steps, args.seed)
    count = len(data.classes)
    encoders = {"the original": model.module.forward_features}
    for align in (True, False):
        encoders[f"align={align}"] = ecaffe.torch.densify(model.module, 8, method="forward_features", align=align)
    for name, encoder in encoders.items():
        confusion = np.zeros((count, count))
        for image, labels in map(data.load, data.val[:: args.every]):
            with torch.no_grad():
                guess = scores(encoder, head, model.normalised(image[None]))[0].max(0).indices.cpu().numpy()
            np.add.at(confusion, (labels[labels != VOID], guess[labels != VOID]), 1)
        unions = confusion.sum(0) + confusion.sum(1) - confusion.diagonal()
        print(f"{name}: mean IoU {100 * np.nanmean(confusion.diagonal() / unions):.1f}", flush=True)


if __name__ == "__main__":
    main()
