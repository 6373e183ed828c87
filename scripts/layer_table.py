"""Write the manual's table of layers from the densifier's rules."""

import re
from collections import defaultdict
from pathlib import Path

from ecaffe import files
from ecaffe.graph.rules import REFUSALS, RULES

PAGE = Path(__file__).parents[1] / "docs/your-own-net.md"


def page() -> str:
    kinds = defaultdict(list)
    for kind, rule in RULES.items():
        kinds[rule.__doc__].append(kind)
    for kind, reason in REFUSALS.items():
        kinds[f"**refused**: {reason}"].append(kind)
    rows = "".join(f"| {', '.join(sorted(names))} | {text} |\n" for text, names in kinds.items())
    table = f"| type | dense form |\n|---|---|\n{rows}"
    return re.sub(r"(?<=layer_table.py -->\n).*(?=<!-- end of layers)", table, PAGE.read_text(), flags=re.DOTALL)


if __name__ == "__main__":
    files.write(PAGE, page())
