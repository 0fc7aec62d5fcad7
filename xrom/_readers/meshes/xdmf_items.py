"""The DataItem elements of an XDMF file. Each has its numbers, or names a file that has them, or refers to another."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ..._errors import XromError
from ..._types import Array
from . import hdf5
from .content import Allowance, within
from .numbers import numbers_in

_MOST_REFERENCES = 20  # in one chain


def referred_to(element: Element, root: Element) -> Element:
    """Return the element of a document's `root` that an `element` stands for. With no reference, that is itself."""
    for _ in range(_MOST_REFERENCES):
        if "Reference" not in element.attrib:
            return element
        reference = element.attrib["Reference"]
        path = ((element.text or "") if reference == "XML" else reference).strip()
        found = root.find("." + path.removeprefix(f"/{root.tag}"))
        if found is None:
            raise ValueError(f"it refers to {path}, which it lacks")
        element = found
    raise ValueError("its references go round in a circle")


class Items:
    """A reader of the items of the XDMF file with this `root`. Any other files must be within its `folder`."""

    def __init__(self, root: Element, folder: Path, allowance: Allowance) -> None:
        self._root = root
        self._folder = folder
        self._allowance = allowance

    def read(self, item: Element) -> Array:
        """Return the array of one `item`."""
        item = referred_to(item, self._root)
        if item.get("ItemType", "Uniform") != "Uniform":
            raise XromError(
                f"Its arrays of the type {item.attrib['ItemType'][:40]} are not supported. Save it as .vtu."
            )
        form = item.get("Format", "XML")
        text = (item.text or "").strip()
        kind = item.get("DataType") or item.get("NumberType") or "Float"
        if form == "HDF":
            name, _, inner = text.rpartition(":")
            with hdf5.opened(within(self._folder, name.strip())) as file:
                return hdf5.array_of(file[inner.strip()], self._allowance)
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        if form == "Binary":
            order = ">" if item.get("Endian") == "Big" else "<"
            letter = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}[kind]
            size = 1 if "Char" in kind else int(item.get("Precision", "4"))
            data = self._allowance.read(within(self._folder, text))
            return np.frombuffer(data, f"{order}{letter}{size}", math.prod(shape), int(item.get("Seek", "0"))).reshape(
                shape
            )
        numbers = numbers_in(text).reshape(shape)
        self._allowance.spend(numbers.nbytes)
        return numbers if kind == "Float" else numbers.astype(np.int64)
