"""Packets as they travel: one or more of a single class."""

from dataclasses import dataclass


@dataclass(slots=True)
class Burst:
    """`count` packets of one class, their coefficients and payloads laid end to end.

    A coefficient row has one entry for each member of the class. Uncoded packets have no
    coefficients (None): they are the class's members `first`, `first + 1` and so on.
    Nobody writes to a payload once it is in a burst, so threads may share it.
    """

    class_index: int
    count: int
    coefficients: bytes | None
    payloads: memoryview
    first: int = 0

    def rows(self, class_size: int) -> bytes:
        """The coefficient rows, written out for uncoded packets too."""
        if self.coefficients is not None:
            return self.coefficients
        return unit_rows(class_size, self.first, self.count)

    def select(self, chosen: list[int], class_size: int) -> "Burst":
        """A copy with only some of the packets, which lets the others' memory go."""
        rows, width = self.rows(class_size), len(self.payloads) // self.count
        return Burst(
            self.class_index,
            len(chosen),
            b"".join(rows[i * class_size : (i + 1) * class_size] for i in chosen),
            memoryview(b"".join(self.payloads[i * width : (i + 1) * width] for i in chosen)),
        )


def unit_rows(size: int, first: int, count: int) -> bytes:
    """Rows `first` to `first + count` of the identity matrix."""
    rows = bytearray(size * count)
    rows[first :: size + 1] = b"\x01" * count
    return bytes(rows)
