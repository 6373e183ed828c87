"""Write lists that hold a quarter of a segmentation set's training images out, for choosing recipes.

python scripts/hold_out.py DATA OUT

Images are held out in runs, as neighbours in a set are often frames of one video.
"""

import os
import sys
from pathlib import Path

from ecaffe import files
from ecaffe.datasets.segmentation import open_segmentations

RUNS = 12

if __name__ == "__main__":
    data = open_segmentations(sys.argv[1])
    out = Path(sys.argv[2])
    for split, held_out in (("train", False), ("val", True)):
        pairs = [
            pair for index, pair in enumerate(data.train) if (RUNS * index // len(data.train) % 4 == 3) == held_out
        ]
        files.write(
            out / f"{split}.txt", "".join("\t".join(os.path.abspath(str(x)) for x in pair) + "\n" for pair in pairs)
        )
    files.write(out / "classes.txt", "".join(f"{name}\n" for name in data.classes))
