"""translate.py OUT SOURCE...: CUDA sources as one C++ file, with their launches as calls of the stand-in."""

import re
import sys
from pathlib import Path

LAUNCH = re.compile(r"([\w#]+(?:<[^<>;]*>)?)[\s\\]*(?://[^\n]*\s*)?<<<(.*?)>>>", re.DOTALL)


def translated(source: Path) -> str:
    text = LAUNCH.sub(r"stand_in::Launcher([](auto... all) { \1(all...); }, \2)", source.read_text())
    return f'#line 1 "{source}"\n' + re.sub(r"\bNULL\b", "nullptr", text)


if __name__ == "__main__":
    Path(sys.argv[1]).write_text("\n".join(translated(Path(name)) for name in sys.argv[2:]))
