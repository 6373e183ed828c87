"""Images side by side, with titles."""

from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps

from ecaffe.arrays import ImageArray
from ecaffe.images.editing import shown


def panels(images: Mapping[str, ImageArray], height: int = 240) -> Image.Image:
    """Side by side, each under its title."""
    font = ImageFont.load_default(max(height // 16, 13))
    gap = height // 40
    band = max(height // 11, 20)
    drawn = [Image.fromarray(shown(image)) for image in images.values()]
    width = int(np.clip(height * drawn[0].width // drawn[0].height, height // 2, 3 * height))
    sheet = Image.new("RGB", (len(drawn) * (width + gap) - gap, height + band), "white")
    for index, (title, panel) in enumerate(zip(images, drawn)):
        sheet.paste(ImageOps.pad(panel, (width, height), color="white"), (index * (width + gap), band))
        ImageDraw.Draw(sheet).text((index * (width + gap), band // 2), title, "black", font, "lm")
    return sheet


def contact_sheet(examples: Sequence[tuple[str, Mapping[str, ImageArray]]], width: int = 1280) -> Image.Image:
    """Each example's panels over its caption, in as many columns as fit."""
    font = ImageFont.load_default(12)
    band = 22
    gap = 12
    images = [panels(parts, 160) for _, parts in examples]
    cell = max(image.width for image in images) + gap, max(image.height for image in images) + band
    across = min(max(width // cell[0], 1), len(images))
    sheet = Image.new("RGB", (across * cell[0], -(-len(images) // across) * cell[1]), "white")
    for index, ((caption, _), image) in enumerate(zip(examples, images)):
        left, top = index % across * cell[0], index // across * cell[1]
        sheet.paste(image, (left, top))
        ImageDraw.Draw(sheet).text(
            (left, top + image.height + 3), " ".join(caption.split())[: cell[0] // 7], "gray", font
        )
    return sheet
