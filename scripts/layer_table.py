"""Write the manual's table of layers from the densifier's rules."""

import re
from collections import defaultdict
from pathlib import Path

from ecaffe import files
from ecaffe.caffe.graph import layers  # noqa: F401  the types declare themselves
from ecaffe.caffe.graph.rewrite import RULES

PAGE = Path(__file__).parents[1] / "docs/your-own-net.md"


def page() -> str:
    kinds = defaultdict(list)
    for kind, rule in sorted(RULES.items(), key=lambda item: isinstance(item[1], str)):
        kinds[f"**refused**: {rule}" if isinstance(rule, str) else " ".join(str(rule.__doc__).split())].append(kind)
    rows = "".join(f"| {', '.join(sorted(names))} | {text} |\n" for text, names in kinds.items())
    table = f"| type | dense form |\n|---|---|\n{rows}"
    return re.sub(r"(?<=layer_table.py -->\n).*(?=<!-- end of layers)", table, PAGE.read_text(), flags=re.DOTALL)


if __name__ == "__main__":
    files.write(PAGE, page())
