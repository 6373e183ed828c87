"""A segmenter sees images at the scale that it was trained at, in tiles where they are larger than it knows."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ecaffe import images
from ecaffe.arrays import Array, ImageArray
from ecaffe.geometry import Placement, Size, place_on_image, shrunk_size
from ecaffe.tasks.model import Model, Region, Tiles
from ecaffe.tasks.segment.overlapping import APPROXIMATE_TILES, blended_tiles, tile_within

_LEAST_TILE = 224
_WHOLE_UP_TO = 1.5  # times the tile; an image that is not much larger than the training's goes in one piece
_ENLARGED_AT_ONCE = 2**23  # values


@dataclass(frozen=True)
class Scale:
    """The default sees every image whole, at its own size."""

    longest: int = 0  # a training image with a longer side was shrunk to this
    factors: tuple[float, float] = (0, 1)  # the least and the most by which training images were resized
    tile: int = 0  # the side of what the net was trained on, if it is not to see much more at once
    fixed: Size | None = None  # the only size that the net takes

    @classmethod
    def of_whole_images(cls, sizes: Sequence[Size], longest: int) -> "Scale":
        """For a net that is trained on images of these sizes, each shrunk to `longest`."""
        sides = [max(size) for size in sizes]
        factors = [min(longest / side, 1) for side in sides]
        return cls(longest, (min(factors), max(factors)), max(min(max(sides), longest), _LEAST_TILE))

    def seen_size(self, size: Size) -> Size:
        """Trained on tiles of 512 that were not shrunk, a net sees a mosaic of 4,000 pixels unshrunk too."""
        if not self.longest:
            return size
        least, most = self.factors
        factor = min(self.longest / max(size), 1)
        if least <= factor <= most:
            return shrunk_size(size, self.longest)
        factor = min(max(factor, least), most)
        return max(round(size[0] * factor), 1), max(round(size[1] * factor), 1)


def _enlarged(place: Region, logits: Array, seen: Size, own: Size) -> Tiles:
    """Lay a part of the shrunk image's logits on the image itself, a band of rows at a time."""
    placements = []
    spans = []
    for part, old, new in zip(place, seen, own):
        placements.append(Placement(part.start, 1).resized(old, new))
        spans.append(range(math.ceil(part.start * new / old - 0.5), math.ceil(part.stop * new / old - 0.5)))
    rows, cols = spans
    across = Placement(placements[1].first - cols.start, placements[1].step)
    band = max(_ENLARGED_AT_ONCE // (len(logits) * max(len(cols), 1)), 1)
    for top in rows[::band]:
        bottom = min(top + band, rows.stop)
        down = Placement(placements[0].first - top, placements[0].step)
        region = slice(top, bottom), slice(cols.start, cols.stop)
        yield region, place_on_image(logits, [down, across], (bottom - top, len(cols)))


class ScaledModel(Model):
    """A model that has no exact tiles, as each of its logits depends on the whole input."""

    scale: Scale
    stride = 1

    @abstractmethod
    def logits(self, seen: ImageArray) -> Array:
        """Run the net on an image or a tile that is at its scale, and of a size that it takes."""

    def _padded_logits(self, seen: ImageArray) -> Array:
        if not self.scale.fixed:
            return self.logits(seen)
        margins = [(0, side - length) for side, length in zip(self.scale.fixed, seen.shape)]
        return self.logits(images.mirrored(seen, margins))[:, : seen.shape[0], : seen.shape[1]]

    def _tile_for(self, size: Size, wanted: int | None) -> int | None:
        scale = self.scale
        tiles = [wanted] if wanted and wanted < max(size) else []
        if scale.fixed and (size[0] > scale.fixed[0] or size[1] > scale.fixed[1]):
            tiles.append(tile_within(min(scale.fixed)))
        if scale.tile and max(size) > _WHOLE_UP_TO * scale.tile:
            tiles.append(scale.tile)
        return min(tiles, default=None)

    def tiles(self, image: ImageArray, tile: int | None) -> Tiles:
        own = (image.shape[0], image.shape[1])
        size = self.scale.seen_size(own)
        seen = image if size == own else images.resized(image, size)
        side = self._tile_for(size, tile)
        if side and side == tile:
            self.note(APPROXIMATE_TILES)
        whole = (slice(0, size[0]), slice(0, size[1]))
        stride = 1 if self.scale.fixed else self.stride  # rounding could make a tile too large
        parts = blended_tiles(self._padded_logits, seen, side, stride) if side else [(whole, self._padded_logits(seen))]
        for place, logits in parts:
            if size == own:
                yield place, logits
            else:
                yield from _enlarged(place, logits, size, own)

    def pixel_logits(self, image: ImageArray) -> Array:
        logits = np.empty((self.outputs, *image.shape[:2]), np.float32)
        for place, part in self.tiles(image, None):
            logits[(slice(None), *place)] = part
        return logits
