"""Alignment, judged by where the astronaut's eyes, marked in the upright photograph, end up."""

import numpy as np
import pytest
import skimage.data
from PIL import Image

from ecaffe.paper.age import faces
from ecaffe.paper.age.aligner import Aligner

ASTRONAUT = skimage.data.astronaut()
EYES = np.array([203.5 + 101.5j, 247 + 104j])  # model-labelled, from an enlargement; x + iy


@pytest.fixture(scope="module")
def mtcnn(test_data):
    return Aligner(mtcnn=test_data / "nets")


def turned(degrees, scale):
    side = round(512 * scale)
    image = Image.fromarray(ASTRONAUT).rotate(degrees, Image.Resampling.BICUBIC).resize((side, side))
    return np.asarray(image), ((EYES - (256 + 256j)) * np.exp(-1j * np.radians(degrees)) + (256 + 256j)) * side / 512


@pytest.mark.parametrize("scale", [0.5, 1, 1.7])
@pytest.mark.parametrize("degrees", [-20, -10, 0, 10, 20])
def test_the_eyes_come_out_level_and_in_the_same_place(mtcnn, degrees, scale):
    image, eyes = turned(degrees, scale)
    marked, face = np.zeros_like(image), mtcnn(image)
    rows, cols = np.mgrid[: len(image), : len(image)] + 0.5
    for channel, eye in enumerate(eyes):
        marked[abs(cols + 1j * rows - eye) < 6 * scale, channel] = 255
    cut, (rows, cols) = face.cut(marked), np.mgrid[:224, :224] + 0.5
    left, right = (np.average(cols + 1j * rows, weights=cut[..., channel]) for channel in (0, 1))
    assert abs(np.degrees(np.angle(right - left))) < 3
    assert np.abs(np.array([left, right]) - 224 * faces.TEMPLATE[:2]).max() < 7


def test_of_several_faces_the_largest_is_taken_and_with_none_the_whole_image(mtcnn):
    both = np.hstack([np.pad(turned(0, 0.5)[0][:128], ((0, 128), (0, 0), (0, 0))), ASTRONAUT[:256]])
    face = mtcnn(both)
    assert face.count == 2 and face.corner.real > 256
    for empty in (np.full((90, 70, 3), 128, np.uint8), ASTRONAUT[:3, :5]):
        assert mtcnn(empty).count == 0 and mtcnn(empty).cut(empty) is empty


def test_the_nets_are_fetched_with_a_checksum_or_else_the_cascade_says_so(server, test_data):
    server.content = {f"/det{n}.caffemodel": b"something else" for n in (1, 2, 3)}
    fallback = Aligner(mtcnn=server.url)
    assert fallback.method == "cascade" and "checksum" in fallback.notes[0] and "not aligned" in fallback.notes[1]
    face = fallback(ASTRONAUT)
    assert np.abs((EYES - face.corner) / face.edge - faces.TEMPLATE[:2]).max() < 0.1
    for n in (1, 2, 3):
        server.content[f"/det{n}.caffemodel"] = (test_data / f"nets/mtcnn-det{n}/weights.caffemodel").read_bytes()
    assert Aligner(mtcnn=server.url).method == "mtcnn"
