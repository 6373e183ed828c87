"""Where the paper's data and weights are published."""

import json
from pathlib import Path

from ecaffe import files
from ecaffe.datasets.download import Download
from ecaffe.errors import EcaffeError

_VOC = "https://thor.robots.ox.ac.uk/pascal/VOC"
_SBD = "https://www2.eecs.berkeley.edu/Research/Projects/CS/vision/grouping/semantic_contours/benchmark.tgz"
_VGG = "https://www.robots.ox.ac.uk/~vgg/software"
_INDOOR = "https://groups.csail.mit.edu/vision/LabelMe/NewImages/indoorCVPR_09.tar"
_FCN = "http://dl.caffe.berkeleyvision.org/fcn-{}s-pascal.caffemodel"  # not known to answer on https
_CUB = "https://data.caltech.edu/records/65de6-vp158/files/CUB_200_2011.tgz"

SOURCES = {
    "voc2011": Download(f"{_VOC}/voc2011/VOCtrainval_25-May-2011.tar", "md5:6c3384ef61512963050cb5d687e5bf1e"),
    "voc2012": Download(f"{_VOC}/voc2012/VOCtrainval_11-May-2012.tar", "md5:6cd6e144f989b92b3379bac3b3de84fd"),
    "sbd": Download(_SBD, "md5:82b4d87ceb2ed10f6038a1cba92111cb"),
    # The paper's baselines. Only one has a published checksum; the others must parse, and fit their nets.
    "fcn-32s": Download(_FCN.format(32), "sha1:9ef2dbc22768bd562ba5eec2ad6cae3f499141d0"),
    "fcn-16s": Download(_FCN.format(16)),
    "fcn-8s": Download(_FCN.format(8)),
    "vgg16": Download(
        f"{_VGG}/very_deep/caffe/VGG_ILSVRC_16_layers.caffemodel", "sha1:9363e1f6d65f7dba68c4f27a1e62105cdf6c4e24"
    ),
    "vgg-face": Download(f"{_VGG}/vgg_face/src/vgg_face_caffe.tar.gz", "md5:ee707ac6e890bc148cb155adeaad12be"),
    "cub": Download(_CUB, "md5:97eceeb196236b17998738112f37df78"),
    "indoor": Download(_INDOOR, "md5:5d176e5f0e56624a453f2fe0d8b19ff7"),
    "indoor-train": Download("https://web.mit.edu/torralba/www/TrainImages.txt"),
    "indoor-test": Download("https://web.mit.edu/torralba/www/TestImages.txt"),
}
_PUBLISHED = {  # by SHA-1
    "9363e1f6d65f7dba68c4f27a1e62105cdf6c4e24": "Oxford's published VGG-16",
    "9ef2dbc22768bd562ba5eec2ad6cae3f499141d0": "the published FCN-32s of 2015",
    "05eb922d7829c39448f57e5ab9d8cd75d6c0be6d": "the published 'heavy' FCN-32s",
    "c449ea74dd7d83751d1357d6a8c323fcf4038962": "the published 'heavy' FCN-8s",
}


def published_name(path: Path) -> str | None:
    """What a weights file is, if its checksum is that of a published one."""
    return _PUBLISHED.get(files.content_digest(path, "sha1").hex()) if path.is_file() else None


def read_sources(path: files.AnyPath | None) -> dict[str, Download]:
    """The addresses, with those of a JSON file {name: {"url": ..., "checksum": "md5:..."}} in their place."""
    try:
        given = json.loads(files.read_text(path, "a JSON file", 2**20)) if path else {}
        if given.keys() <= SOURCES.keys() and all(
            isinstance(x, str | None) for one in given.values() for x in one.values()
        ):
            return SOURCES | {name: Download(**fields) for name, fields in given.items()}
    except (ValueError, TypeError, AttributeError, RecursionError):
        pass
    raise EcaffeError(f"{path}: give JSON with a 'url' and a 'checksum' for any of {', '.join(SOURCES)}.")
