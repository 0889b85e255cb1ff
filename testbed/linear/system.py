"""A loop as bare matrices."""

from typing import NamedTuple

from testbed.linear.arrays import Array


class Matrices(NamedTuple):
    """The six matrices of a loop, unchecked. A leading axis, if any, runs over realisations."""

    A: Array
    B: Array
    Cp: Array
    Dp: Array
    Cr: Array
    Dr: Array

    def pick(self, index: int | slice | Array | None) -> "Matrices":
        """Index the realisations. ``pick(None)`` makes a stack of one."""
        return Matrices(*(matrix[index] for matrix in self))

    def through(self, channels: Array) -> "Matrices":
        """The loop whose attack is ``channels @ a``."""
        return self._replace(B=self.B @ channels, Dp=self.Dp @ channels, Dr=self.Dr @ channels)
