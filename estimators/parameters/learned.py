"""What has been learned about a grid and its meters, by name, so that it outlasts a change of their files."""

from dataclasses import dataclass

from gridmargin.grid.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class LearnedModel:
    """A table with one row for each learned figure. All of its numbers are finite."""

    subject: tuple[str, ...]  # an element's id, a point's name, or empty for the whole grid
    quantity: tuple[str, ...]
    basis: Ints  # a 32-bit checksum of what the files say of the subject: the row is dropped if that changes
    value: Floats
    sigma: Floats
    gross: Bools  # it is taken to be wrong by more than is usual
    named: Bools  # and nothing else would explain the measurements as well
    scans: int  # how many it rests on
