"""TIFFs are read as GDAL reads them."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import ecaffe
from ecaffe import images
from ecaffe.datasets.labelled_pixels import VOID
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.images import decoding

LABELS = np.uint8(np.arange(40) // 14)[None].repeat(30, 0)
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(0.5, 0, 500000, 0, -0.5, 4000000)}


def by_gdal(path, values, **options):
    """`values` is height x width x bands."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    height, width, count = values.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, dtype=values.dtype, **PLACE, **options) as file:
        file.write(values.transpose(2, 0, 1))


@settings(max_examples=60)
@given(
    st.sampled_from(["uint8", "uint16", "int16", "int32", "float32", "float64"]),
    st.integers(1, 6),
    st.sampled_from(["none", "lzw", "deflate", "zstd", "packbits"]),
    st.sampled_from(["pixel", "band"]),
    st.booleans(),
    st.sampled_from([None, 0, 7]),
)
def test_any_geotiff_has_the_values_and_the_gaps_that_gdal_reads(
    tmp_path_factory, kind, bands, compress, interleave, tiled, nodata
):
    path = tmp_path_factory.getbasetemp() / "drawn.tif"
    values = np.random.default_rng(bands).integers(0, 100, (35, 21, bands)).astype(kind)
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16} if tiled else {}
    by_gdal(path, values, compress=compress, interleave=interleave, nodata=nodata, **tiles)
    with rasterio.open(path) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = file.read(masked=nodata is not None).transpose(1, 2, 0)
    ours = decoding.samples(path)
    assert ours.dtype == kind and np.array_equal(np.ma.getdata(ours), values)
    assert np.array_equal(np.ma.getmaskarray(ours), np.ma.getmaskarray(theirs))


@pytest.mark.parametrize("bits, tagged", [(10, False), (12, False), (12, True), (14, False), (16, False)])
def test_a_deep_image_is_as_bright_as_its_8_bit_copy(here, bits, tagged):
    grey = np.uint8([0, 120, 255])[LABELS][..., None] // (4 if tagged else 1)  # only the tag can tell for a dark one
    by_gdal("p.tif", grey.astype(np.uint16) << bits - 8, **({"nbits": bits} if tagged else {}))
    assert (images.read("p.tif") == grey).all()


def write_set(change_image=None, mask=LABELS, image_options=None, mask_options=None):
    for number in range(5):
        values = (100 + 50 * LABELS.astype(np.uint16))[..., None]
        values[0, number] += 1
        by_gdal(f"set/images/{number}.tif", change_image(values) if change_image else values, **image_options or {})
        by_gdal(f"set/masks/{number}.tif", mask[..., None], **mask_options or {})
    return open_segmentations("set")


def test_a_hot_pixel_does_not_set_the_range(here):
    def heated(values):
        values[9, 9] = 65535
        return values

    assert write_set(heated).pixel_scale.high == (200,)


def test_where_an_image_has_no_data_nothing_is_learnt(here):
    data = write_set(lambda x: np.where(np.arange(30)[:, None, None] < 24, x, 9), image_options={"nodata": 9})
    assert data.pixel_scale.low == (100,) and data.summary.void_share == pytest.approx(20)
    assert (data.load(data.val[0])[1][24:] == VOID).all()


@pytest.mark.parametrize("kind, value", [("uint8", 3), ("uint8", 200), ("int16", -9999), ("float32", np.nan)])
def test_a_masks_no_data_value_is_void(here, kind, value):
    mask = LABELS.astype(kind)
    mask[:6] = value
    data = write_set(mask=mask, mask_options={"nodata": value})
    assert (
        len(data.classes) == 3
        and (data.load(data.val[0])[1] == np.where(mask == LABELS, LABELS.astype(int), VOID)).all()
    )


def test_the_background_of_burnt_in_shapes_stays_a_class_though_gdal_tags_it(here):
    data = write_set(mask=np.uint8(LABELS == 1), mask_options={"nodata": 0})
    assert (data.load(data.val[0])[1] == (LABELS == 1)).all()


def test_pages_that_may_be_bands_or_slices_are_not_cut_to_the_first(here):
    write_set()
    tifffile.imwrite("set/images/0.tif", np.zeros((5, 30, 40), np.uint16))
    with pytest.raises(ecaffe.EcaffeError, match="5 pages, and its mask 1.*slices.*bands"):
        open_segmentations("set")
