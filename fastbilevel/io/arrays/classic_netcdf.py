"""How long a NetCDF 3 file must be. Its library reads a missing end as zeros, without a word."""

import math
from typing import IO

_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # by the format's type code


def declared_size(stream: IO[bytes]) -> int:
    """Where the last value ends, by the header of a classic, 64-bit offset or CDF-5 file."""
    header = _ClassicHeader(stream)
    records = header.count()
    lengths = [header.named_count() for _ in header.entries()]
    header.skip_attributes()
    fixed_ends = []
    record_ends = []
    record_sizes = []
    for _ in header.entries():
        shape = [lengths[header.count()] for _ in range(header.named_count())]
        header.skip_attributes()
        size = _TYPE_BYTES[header.number(4)] * math.prod(filter(None, shape))
        header.count()  # the padded size, which overflows for large variables
        end = header.number(header.offset_bytes) + size
        if shape[:1] == [0]:  # the record axis has length 0 here
            record_ends.append(end)
            record_sizes.append(size)
        else:
            fixed_ends.append(end)
    stride = sum(map(_padded, record_sizes) if len(record_sizes) > 1 else record_sizes)
    counted = 0 < records < 256**header.count_bytes - 1  # all ones: still being streamed
    ends = fixed_ends + [end + (records - 1) * stride for end in record_ends if counted]
    return max(ends, default=0)


def _padded(size: int) -> int:
    return size + -size % 4


class _ClassicHeader:
    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        version = self.number(4) % 256
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, size: int) -> int:
        if len(data := self.stream.read(size)) < size:
            raise EOFError("it ends within its header")
        return int.from_bytes(data, "big")

    def count(self) -> int:
        return self.number(self.count_bytes)

    def entries(self) -> range:
        self.number(4)  # what kind of list follows
        return range(self.count())

    def named_count(self) -> int:
        self._skip(self.count())
        return self.count()

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self._skip(self.count())
            self._skip(_TYPE_BYTES[self.number(4)] * self.count())

    def _skip(self, size: int) -> None:
        self.stream.seek(_padded(size), 1)
