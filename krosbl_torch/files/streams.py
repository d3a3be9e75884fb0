"""Reading at any offset of one variable in a MAT v5 file, compressed or not."""

import zlib
from typing import BinaryIO

BLOCK = 1 << 16


class Plain:
    """The `size` bytes of `file` from `start` on."""

    def __init__(self, file: BinaryIO, start: int, size: int) -> None:
        self.file, self.start, self.size = file, start, size

    def read(self, offset: int, count: int) -> bytes:
        """Exactly `count` bytes from `offset` on."""
        if offset + count > self.size:
            raise EOFError("a variable ends early")
        self.file.seek(self.start + offset)
        return self.file.read(count)


class Inflated:
    """A zlib stream, inflated only as far as it is read. What is skipped is not kept."""

    def __init__(self, source: Plain) -> None:
        self.source = source
        self._rewind()

    def read(self, offset: int, count: int) -> bytearray:
        """Exactly `count` bytes from `offset` on. Reading forwards is cheap, going back is not."""
        if offset < self.position:
            self._rewind()
        while self.position < offset:
            self._inflate(offset - self.position)
        data = bytearray()
        while len(data) < count:
            data += self._inflate(count - len(data))
        return data

    def verify(self) -> None:
        """Run on to the end of the stream, where zlib tests its checksum."""
        while not self.inflater.eof:
            self._inflate(BLOCK)

    def _rewind(self) -> None:
        self.inflater = zlib.decompressobj()
        self.position = self.consumed = 0

    def _inflate(self, most: int) -> bytes:
        if self.inflater.eof:
            raise EOFError("a variable ends early")
        packed = self.inflater.unconsumed_tail
        if not packed:
            packed = self.source.read(self.consumed, min(BLOCK, self.source.size - self.consumed))
            self.consumed += len(packed)
        data = self.inflater.decompress(packed, min(most, BLOCK))
        if not (data or packed or self.inflater.eof):
            raise EOFError("a variable ends early")
        self.position += len(data)
        return data
