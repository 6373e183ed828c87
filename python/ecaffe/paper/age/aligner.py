"""Finds an image's face and turns it upright. Of several the largest is taken; with none, the whole image."""

import os
from pathlib import Path

import numpy as np
import skimage.data
import skimage.feature

from ecaffe import images, ranks
from ecaffe.arrays import ImageArray
from ecaffe.datasets import download
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.paper.age.face_detector import FaceDetector
from ecaffe.paper.age.faces import Face

MTCNN_URL = "https://raw.githubusercontent.com/kpzhang93/MTCNN_face_detection_alignment/master/code/codes/MTCNNv1/model"
_CHECKSUMS = {
    "det1": "d6085e7f48ba7e6b6f1b58964595f6bce5b97bcc4866751f7b4bdc98f920c096",
    "det2": "39b20f7a57bb8176cc9466cea4dfd52da6a6f876de60c7ab222a309f2d0ca08c",
    "det3": "9d6098829a4d6d318f37cec42142465637fafe4c673f2e93b69495bf7ca23d2d",
}
_CASCADE_SIDE = 480  # it looks at the image no larger than this


def _in_folder(folder: str) -> list[Path]:
    found = []
    for name in _CHECKSUMS:
        matches = sorted(p for p in Path(folder).rglob("*.caffemodel") if name in str(p.relative_to(folder)))
        if not matches:
            raise EcaffeError(f"{folder}: it has no {name}.caffemodel. Give --mtcnn the folder of MTCNN's three nets.")
        found.append(matches[0])
    return found


def _fetched(url: str) -> list[Path]:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "ecaffe", "mtcnn")
    return [
        download.fetch(
            download.Download(f"{url.rstrip('/')}/{name}.caffemodel", f"sha256:{checksum}"),
            cache / f"{name}.caffemodel",
            "Or give the folder of MTCNN's nets with --mtcnn.",
            lambda *_: None,
        )
        for name, checksum in _CHECKSUMS.items()
    ]


class Aligner:
    """`mtcnn` is the folder or address of its weights, or 'none'. `method` is given, mtcnn or cascade."""

    def __init__(self, aligned: bool = False, mtcnn: AnyPath | None = None) -> None:
        if aligned and mtcnn:
            raise EcaffeError("--aligned says that no face needs finding, so --mtcnn has no use. Leave one out.")
        self.method = "given"
        self.source = None if mtcnn is None else str(mtcnn)
        self.notes: list[str] = []
        if aligned:
            return
        if weights := self._weights():
            self.method = "mtcnn"
            self.detector = FaceDetector(weights)
        else:
            self.method = "cascade"
            self.cascade = skimage.feature.Cascade(skimage.data.lbp_frontal_face_cascade_filename())
            self.notes.append("Without MTCNN, faces are found by scikit-image's cascade, and are not aligned.")

    def _weights(self) -> list[Path]:
        if self.source == "none":
            return []
        if self.source and "://" not in self.source:
            self.source = os.path.abspath(self.source)
            return _in_folder(self.source)

        def attempt() -> str:
            try:
                _fetched(self.source or MTCNN_URL)
            except EcaffeError as error:
                return str(error)
            return ""

        if failure := ranks.by_first(attempt):
            self.notes.append(failure)
            return []
        return _fetched(self.source or MTCNN_URL)

    def _by_cascade(self, image: ImageArray) -> Face:
        scale = min(_CASCADE_SIDE / max(image.shape), 1)
        height, width = (max(round(n * scale), 1) for n in image.shape[:2])
        small = images.resized(image, (height, width))
        most = min(height, width)
        found = (
            self.cascade.detect_multi_scale(small, 1.2, 1, (max(most // 10, 24),) * 2, (most, most))
            if most > 24
            else []
        )
        if not found:
            return Face(0)
        box = max(found, key=lambda box: box["width"])
        edge = 1.3 * box["width"] / scale  # the cascade's box is tighter than the template
        middle = complex(box["c"] + box["width"] / 2, box["r"] + box["height"] / 2) / scale
        return Face(len(found), middle - edge * (0.5 + 0.5j), edge)

    def __call__(self, image: ImageArray) -> Face:
        if self.method != "mtcnn":
            return self._by_cascade(image) if self.method == "cascade" else Face()
        boxes, landmarks = self.detector(image)
        if not len(boxes):
            return Face(0)
        face = Face.marked(len(boxes), landmarks[(boxes[:, 2:] - boxes[:, :2]).prod(1).argmax()])
        # MTCNN underrates a tilt, and marks a face best when it is nearly upright: look again.
        for _ in range(2):
            points = face.corner + face.edge * (self.detector.mark(face.cut(image)) @ (1, 1j))
            face = Face.marked(len(boxes), np.stack([points.real, points.imag], 1))
        return face
