"""Pictures side by side, with titles."""

from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps

from ecaffe.arrays import Picture
from ecaffe.pictures.editing import shown


def panels(pictures: Mapping[str, Picture], height: int = 240) -> Image.Image:
    """Side by side, each under its title."""
    font, gap, band = ImageFont.load_default(max(height // 16, 13)), height // 40, max(height // 11, 20)
    images = [Image.fromarray(shown(picture)) for picture in pictures.values()]
    width = int(np.clip(height * images[0].width // images[0].height, height // 2, 3 * height))
    sheet = Image.new("RGB", (len(images) * (width + gap) - gap, height + band), "white")
    for index, (title, image) in enumerate(zip(pictures, images)):
        sheet.paste(ImageOps.pad(image, (width, height), color="white"), (index * (width + gap), band))
        ImageDraw.Draw(sheet).text((index * (width + gap), band // 2), title, "black", font, "lm")
    return sheet


def contact_sheet(examples: Sequence[tuple[str, Mapping[str, Picture]]], width: int = 1280) -> Image.Image:
    """Each example's panels over its caption, in as many columns as fit."""
    font, band, gap = ImageFont.load_default(12), 22, 12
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
