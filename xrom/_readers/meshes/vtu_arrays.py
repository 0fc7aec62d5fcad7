"""The arrays of a VTK XML file: as text, in base 64 or appended, and packed with zlib, LZMA or LZ4."""

import base64
import lzma
import re
import zlib
from xml.etree import ElementTree

import numpy as np

from ..._errors import XromError
from ..._types import Array
from .content import Allowance
from .numbers import numbers_in

_APPENDED = re.compile(rb"<AppendedData([^<>]*+)>\s*+_")
_BASE_64_RUN = re.compile(rb"[^=]++=*+")  # A header and its data may be encoded apart.


def _unpacked(compressor: str, block: bytes, size: int) -> bytes:
    """Return a packed `block`, of which no more than its stated `size` is unpacked."""
    if compressor == "vtkLZ4DataCompressor":
        import lz4.block

        return bytes(lz4.block.decompress(block, uncompressed_size=size))
    if compressor == "vtkLZMADataCompressor":
        return lzma.LZMADecompressor(memlimit=2**28).decompress(block, size)
    if compressor == "vtkZLibDataCompressor":
        return zlib.decompressobj().decompress(block, max(size, 1))
    raise XromError(f"It is packed by {compressor[:40]}, which xrom does not read. Save it with zlib.")


class VtuArrays:
    """A reader of the DataArray elements of one file, whose XML is the `root`."""

    def __init__(self, data: bytes) -> None:
        self._allowance = Allowance()
        self._appended = memoryview(b"")
        self._is_raw = False
        if found := _APPENDED.search(data):  # What follows need not be valid XML.
            self._appended = memoryview(data)[found.end() : data.rindex(b"</AppendedData>")]
            self._is_raw = b"raw" in found[1]
            data = data[: found.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(data.rstrip(b"\x1a").strip(b" \t\r\n"))
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = self._type(self.root.get("header_type", "UInt32"))
        offsets = {int(array.attrib["offset"]) for array in self.root.iter() if "offset" in array.attrib}
        self._offsets = np.array(sorted({*offsets, len(self._appended)}))

    def _type(self, name: str) -> np.dtype:
        found = re.fullmatch(r"(u?int|float)(8|16|32|64)", name.lower())
        if found is None:
            raise ValueError(f"an array has the type {name}")
        return np.dtype(found[0]).newbyteorder(self._order)  # type: ignore[arg-type]

    def read(self, element: ElementTree.Element) -> Array:
        """Return the numbers of one array, flat."""
        kind = self._type(element.attrib["type"])
        form = element.get("format", "ascii")
        own_text = " ".join([element.text or "", *(child.tail or "" for child in element)])
        if form == "ascii":
            return numbers_in(own_text).astype(float if kind.kind == "f" else np.int64)
        if form == "appended":
            start = int(element.attrib["offset"])
            stored = bytes(self._appended[start : self._offsets[np.searchsorted(self._offsets, start, "right")]])
        else:
            stored = own_text.encode()
        if form != "appended" or not self._is_raw:
            stored = b"".join(map(base64.b64decode, _BASE_64_RUN.findall(stored.strip())))
        return np.frombuffer(self._content(stored), kind)

    def _content(self, stored: bytes) -> bytes:
        """Return an array's bytes, from those `stored`, which start with a header of sizes."""
        first = int(np.frombuffer(stored, self._header, 1)[0])
        compressor = self.root.get("compressor")
        if not compressor:
            if first > len(stored) - self._header.itemsize:
                raise ValueError("an array holds less than it says")
            self._allowance.spend(first)
            return stored[self._header.itemsize : self._header.itemsize + first]
        header = np.frombuffer(stored, self._header, 3 + first)
        _, full, last, *packed_sizes = header.tolist()
        place = header.nbytes
        blocks = []
        self._allowance.spend(full * max(first - 1, 0) + (last or full))
        for number, packed in enumerate(packed_sizes, 1):
            size = last if number == first and last else full
            blocks.append(_unpacked(compressor, stored[place : place + packed], size))
            if len(blocks[-1]) != size:
                raise ValueError("an array holds less than it says")
            place += packed
        return b"".join(blocks)
