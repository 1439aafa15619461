"""The length that the header of a classic NetCDF file promises.

The NetCDF library reads zeros beyond the end of such a file, and does not tell where a variable
starts. The layout is that of the NetCDF Users Guide's "File Format Specifications", and of CDF-5.
"""

import math
import os
from typing import BinaryIO

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_WORD = 4  # bytes; names, attributes and variables are padded to it
#: Bytes in a value of each type, by the type's number.
_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def promised_length(file: BinaryIO) -> int:
    """The bytes up to the last value. A header that is cut short or senseless raises EOFError."""
    header = _Header(file)
    records = header.count()
    if records == 256**header.count_bytes - 1:  # a stream, whose length tells its records
        records = 0
    lengths = []
    for _ in header.entries():
        header.skip(header.count())
        lengths.append(header.count())
    header.skip_attributes()
    try:
        variables = [header.variable(lengths) for _ in header.entries()]
    except IndexError:
        raise EOFError from None
    ends = [start + size for start, size, in_records in variables if not in_records]
    recorded = [(start, size) for start, size, in_records in variables if in_records]
    if records and recorded:
        # A lone record variable is not padded.
        step = sum(_padded(size) for _, size in recorded) if recorded[1:] else recorded[0][1]
        ends += [start + (records - 1) * step + size for start, size in recorded]
    return max(ends, default=file.tell())


def _padded(size: int) -> int:
    return size + -size % _WORD


class _Header:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._length = file, file.seek(0, os.SEEK_END)
        file.seek(0)
        version = file.read(_WORD)[-1]
        self.count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def number(self, size: int) -> int:
        if len(raw := self._file.read(size)) < size:
            raise EOFError
        return int.from_bytes(raw, "big")

    def count(self) -> int:
        return self.number(self.count_bytes)

    def entries(self) -> range:
        self.number(_WORD)  # the tag that says what is listed
        return range(self.count())

    def skip(self, size: int) -> None:
        if self._file.tell() + size > self._length:
            raise EOFError
        self._file.seek(_padded(size), os.SEEK_CUR)

    def value_bytes(self) -> int:
        if (kind := self.number(_WORD)) not in _SIZES:
            raise EOFError
        return _SIZES[kind]

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip(self.count())
            self.skip(self.value_bytes() * self.count())

    def variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Its first byte, its size or that of one record, and whether it has records."""
        self.skip(self.count())
        shape = [lengths[self.count()] for _ in range(self.count())]
        self.skip_attributes()
        size = self.value_bytes() * math.prod(filter(None, shape))
        self.count()  # the stated size, which overflows in a large variable
        return self.number(self._offset_bytes), size, shape[:1] == [0]
