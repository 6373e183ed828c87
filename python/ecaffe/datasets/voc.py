"""The paper's splits of VOC and SBD, and the archive that VOC's test server takes."""

import io
import os
import re
import tarfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from ecaffe import files
from ecaffe.datasets import lists, masks
from ecaffe.datasets.layouts import sbd as sbd_layout
from ecaffe.datasets.layouts import voc as voc_layout
from ecaffe.errors import EcaffeError

PAPER_SIZES = {2011: (8825, 736), 2012: (11685, 346)}


def paper_split(year: int, voc: Mapping[str, list[str]], sbd: Mapping[str, list[str]]) -> tuple[list[str], list[str]]:
    """Train and val names. SBD overlaps VOC's val list, so val is what training leaves of it."""
    train = {*voc["train"], *sbd["train"], *(sbd["val"] if year == 2012 else ())}
    return sorted(train), sorted(set(voc["val"]) - train)


def find_voc(folder: Path, year: int, split: str) -> Path | None:
    """A folder that is named for another year is never taken; one of any other name is."""
    evidence = (f"ImageSets/Segmentation/{split}.txt", "JPEGImages")
    if of_year := lists.find_root(folder, *(f"VOC{year}/{name}" for name in evidence)):
        return of_year / f"VOC{year}"
    for root in lists.folders_from(folder) if folder.is_dir() else ():
        named_year = re.search(r"(?i)voc[-_ ]?(20\d\d)", f"{root.name} {files.real(root).name}")
        is_of_another_year = named_year and int(named_year[1]) != year
        if not is_of_another_year and all(lists.child(root, name) for name in evidence):
            names = voc_layout.ids(root, split)
            if not names or not all(re.fullmatch(r"\d{6}", name) for name in names):  # as only VOC 2007 has them
                return root
    return None


def write_split(year: int, folder: Path, out: Path) -> tuple[int, int]:
    """Write list files of the VOC and SBD under `folder` into `out`; return the two lengths."""
    voc = find_voc(folder, year, "train")
    sbd = lists.find_root(folder, "cls", "img", "train.txt")
    if not voc or not sbd:
        lacking = "SBD (img/, cls/, train.txt)" if voc else f"VOC{year} (JPEGImages/, ImageSets/)"
        raise EcaffeError(f"{folder}: {lacking} is not in it. Give the folder that holds both, unpacked.")
    voc_names = {split: voc_layout.ids(voc, split) for split in ("train", "val")}
    splits = paper_split(year, voc_names, {split: lists.words(sbd / f"{split}.txt") for split in ("train", "val")})
    finer = {*voc_names["train"], *voc_names["val"]}  # VOC's masks mark the borders void; SBD's do not
    for split, names in zip(("train", "val"), splits):
        pairs = (voc_layout.pair(voc, name) if name in finer else sbd_layout.pair(sbd, name) for name in names)
        files.write(out / f"{split}.txt", "".join("\t".join(map(os.path.abspath, pair)) + "\n" for pair in pairs))
    files.write(out / "classes.txt", "\n".join(voc_layout.CLASSES) + "\n")
    return len(splits[0]), len(splits[1])


def write_submission(path: Path, year: int, results: Iterable[tuple[str, masks.Labels]]) -> None:
    with files.replacing(path) as partial, tarfile.open(partial, "w:gz") as archive:
        for name, labels in results:
            encoded = io.BytesIO()
            masks.to_image(labels).save(encoded, "PNG")
            member = tarfile.TarInfo(f"results/VOC{year}/Segmentation/comp6_test_cls/{name}.png")
            member.size = encoded.tell()
            archive.addfile(member, io.BytesIO(encoded.getvalue()))
