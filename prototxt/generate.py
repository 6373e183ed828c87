"""Write the nets and solvers of this folder again. Edits to them are lost."""

from pathlib import Path

from ecaffe import files
from ecaffe.paper import prototxts as paper

for name, text in paper.prototxts().items():
    files.write(Path(__file__).parent / name, text)
