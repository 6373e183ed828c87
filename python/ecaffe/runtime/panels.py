"""Pictures side by side, with titles."""

from collections.abc import Mapping

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps

from ecaffe.runtime.pictures import Picture


def panels(pictures: Mapping[str, Picture], height: int = 240) -> Image.Image:
    """Side by side, each under its title."""
    font, gap, band = ImageFont.load_default(max(height // 16, 13)), height // 40, max(height // 11, 20)
    images = [Image.fromarray(picture) for picture in pictures.values()]
    width = int(np.clip(height * images[0].width // images[0].height, height // 2, 3 * height))
    sheet = Image.new("RGB", (len(images) * (width + gap) - gap, height + band), "white")
    for index, (title, image) in enumerate(zip(pictures, images)):
        sheet.paste(ImageOps.pad(image, (width, height), color="white"), (index * (width + gap), band))
        ImageDraw.Draw(sheet).text((index * (width + gap), band // 2), title, "black", font, "lm")
    return sheet
