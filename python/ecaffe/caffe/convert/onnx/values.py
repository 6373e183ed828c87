"""A tensor of an ONNX graph, as a view of a Caffe blob.

Exporters spell one operation on channels as Transpose, MatMul, Transpose, and a channel shuffle as Reshape,
Transpose, Reshape. So those two operators make no layers: they change the view, and whoever computes with the
result asks where its channels are.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecaffe.arrays import Array
from ecaffe.geometry import Blob


class Atom(NamedTuple):
    """One of the blob's axes N, C, H and W, or a factor of its channels. None has the size 1."""

    axis: str
    size: int
    step: int = 1  # of a factor: how many channels lie between its entries


def atoms_of(sizes: Sequence[int], axes: str = "NCHW") -> tuple[Atom, ...]:
    return tuple(Atom(axis, size) for axis, size in zip(axes, sizes) if size > 1)


def _merged(atoms: Iterable[Atom]) -> tuple[Atom, ...]:
    merged: list[Atom] = []
    for atom in atoms:
        if merged and merged[-1].axis == atom.axis and merged[-1].step == atom.size * atom.step:
            atom = atom._replace(size=merged.pop().size * atom.size)
        merged.append(atom)
    return tuple(merged)


@dataclass(frozen=True)
class Value:
    blob: Blob
    shape: tuple[int, ...]  # ONNX's
    atoms: tuple[Atom, ...]  # in the order of ONNX's memory
    pads: tuple[int, ...] = (0, 0, 0, 0)  # top, left, bottom, right: what is yet to be added
    fill: float = 0

    @classmethod
    def of(cls, blob: Blob, batch: int) -> "Value":
        shape = (batch, *blob.dims[1:])
        return cls(blob, shape, atoms_of(shape))

    @property
    def batch(self) -> int:
        return math.prod(atom.size for atom in self.atoms if atom.axis == "N")

    def _groups(self) -> list[list[Atom]] | None:
        """The atoms in each of ONNX's axes; None if one splits rows, columns or the batch."""
        waiting = list(self.atoms)
        groups = []
        for size in self.shape:
            group = []
            while size > 1:
                atom = waiting.pop(0)
                if size % atom.size:
                    if atom.size % size or atom.axis != "C":
                        return None
                    waiting.insert(0, atom._replace(size=atom.size // size))
                    atom = Atom("C", size, atom.step * atom.size // size)
                group.append(atom)
                size //= atom.size
            groups.append(group)
        return groups

    def _axis_of(self, letter: str) -> int | None:
        found = [
            (index, group) for index, group in enumerate(self._groups() or ()) if any(a.axis == letter for a in group)
        ]
        return found[0][0] if len(found) == 1 and len(found[0][1]) == 1 else None

    def _is_channels_last(self) -> bool:
        sizes = (self.batch, *self.blob.dims[1:])
        return len(sizes) == 4 and self.shape != sizes and self.shape == (sizes[0], *sizes[2:], sizes[1])

    def channel_axis(self) -> int | None:
        """ONNX's axis that holds the channels and nothing else."""
        if self.blob.channels > 1:
            return self._axis_of("C")
        return 3 if self._is_channels_last() else 1 if self.shape[1:2] == (1,) else None

    def map_axes(self) -> tuple[int, int] | None:
        """ONNX's axes of rows and columns, if it is a map with its channels second or last."""
        if len(self.blob.dims) != 4 or len(self.shape) != 4:
            return None
        batch = self.batch
        (channels, rows, cols) = self.blob.dims[1:]
        for axes, letters, sizes in (
            ((2, 3), "NCHW", (channels, rows, cols)),
            ((1, 2), "NHWC", (rows, cols, channels)),
        ):
            if self.shape == (batch, *sizes) and self.atoms == atoms_of(self.shape, letters):
                return axes
        return None

    def transposed(self, order: Iterable[int]) -> "Value | None":
        groups = self._groups()
        order = list(order)
        if groups is None:
            return None
        atoms = _merged(atom for axis in order for atom in groups[axis])
        return replace(self, shape=tuple(self.shape[axis] for axis in order), atoms=atoms)

    def shuffle_group(self) -> int | None:
        """If its channels are shuffled in one axis: into how many groups they were split."""
        for group in self._groups() or ():
            if [atom.axis for atom in group[:2]] == ["C", "C"] and group[0].size * group[1].size == self.blob.channels:
                return group[1].size
        return None

    def without(self, axes: Sequence[int]) -> tuple[Atom, ...] | None:
        """The atoms that are left, if these axes hold all rows and columns and nothing else."""
        groups = self._groups()
        kept = tuple(atom for atom in self.atoms if atom.axis in "NC")
        if not groups or len(self.blob.dims) != 4 or not axes:
            return None
        return (
            kept if _merged(a for axis, group in enumerate(groups) if axis not in axes for a in group) == kept else None
        )

    def is_like(self, other: "Value") -> bool:
        return (self.shape, self.atoms) == (other.shape, other.atoms)

    def fits_channels_of(self, other: "Value") -> bool:
        """Whether it is one value for each of the other's maps, and broadcasts so."""
        axis = other.channel_axis()
        wanted = tuple(size if index in (0, axis) else 1 for index, size in enumerate(other.shape))
        return axis is not None and self.shape == wanted and self.blob.channels == other.blob.channels

    def like(self, made: "Value", channel_axis: int | None = None) -> "Value":
        """A layer's output, viewed as this input of it was. Its channels or its map may have another size."""
        if made.blob.dims[1:] == self.blob.dims[1:]:
            return replace(self, blob=made.blob)
        if self.map_axes() == (2, 3) and channel_axis in (None, 1, -3):
            return made
        if self.map_axes() or (
            len(self.shape) == 4 and channel_axis in (3, -1) and self.shape[1:3] == self.blob.dims[2:]
        ):
            return made.transposed((0, 2, 3, 1)) or made
        axis = self.channel_axis() if channel_axis is None else channel_axis % len(self.shape)
        shape = tuple(made.blob.channels if index == axis else size for index, size in enumerate(self.shape))
        groups = [
            atoms_of([shape[index]], "C") if index == axis else group
            for index, group in enumerate(self._groups() or ())
        ]
        return Value(made.blob, shape, tuple(atom for group in groups for atom in group))

    def with_pads(self, pads: tuple[int, ...], fill: float) -> "Value":
        return replace(self, pads=pads, fill=fill)

    def padded_shape(self) -> tuple[int, ...]:
        more = dict(zip(self.map_axes() or (), (self.pads[0] + self.pads[2], self.pads[1] + self.pads[3])))
        return tuple(size + more.get(axis, 0) for axis, size in enumerate(self.shape))

    def _blob_order(self, atoms: Sequence[Atom]) -> list[int]:
        return sorted(range(len(atoms)), key=lambda i: ("NCHW".index(atoms[i].axis), -atoms[i].step))

    @property
    def is_in_blob_order(self) -> bool:
        return self.atoms == Value.of(self.blob, self.batch).atoms

    def in_blob_order(self, rows: Array) -> Array:
        """Each row has a value for every entry of one sample, in ONNX's order; they come back in the blob's."""
        atoms = [atom for atom in self.atoms if atom.axis != "N"]
        values = rows.reshape(len(rows), *(atom.size for atom in atoms))
        return values.transpose(0, *(index + 1 for index in self._blob_order(atoms))).reshape(rows.shape)

    def as_blob(self, values: Array) -> Array:
        """ONNX's values of this tensor, as the blob holds them."""
        turned = values.reshape([atom.size for atom in self.atoms]).transpose(self._blob_order(self.atoms))
        return np.ascontiguousarray(turned).reshape(self.batch, *self.blob.dims[1:])
