"""MetaImage files (.mha and .mhd), as ITK and RTK write them."""

import math
import zlib
from collections.abc import Generator
from pathlib import Path

import numpy as np

from spectralct._errors import InputError, unknown
from spectralct.formats.stored import BLOCK, Packed, Raw, StoredArray
from spectralct.formats.text import file_size

_TYPES = {
    "MET_CHAR": "i1",
    "MET_UCHAR": "u1",
    "MET_SHORT": "i2",
    "MET_USHORT": "u2",
    "MET_INT": "i4",
    "MET_UINT": "u4",
    "MET_LONG": "i4",
    "MET_ULONG": "u4",
    "MET_LONG_LONG": "i8",
    "MET_ULONG_LONG": "u8",
    "MET_FLOAT": "f4",
    "MET_DOUBLE": "f8",
}


def read_header(path: Path) -> tuple[dict[str, str], int]:
    """The fields by their names in lower case, and the header's length."""
    fields: dict[str, str] = {}
    with path.open("rb") as file:
        for _ in range(1000):
            line = file.readline(1 << 16).decode("utf-8-sig", errors="replace")
            key, _equals, value = line.partition("=")
            fields[key.strip().lower()] = value.strip()
            if fields.keys() >= {"elementdatafile", "dimsize", "elementtype"}:
                return fields, file.tell()
    raise InputError("its header lacks DimSize, ElementType or ElementDataFile")


def _inflate(path: Path, skip: int) -> Generator[bytes]:
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)  # zlib or gzip
    with path.open("rb") as file:
        file.seek(skip)
        while not stream.eof:
            data = stream.unconsumed_tail or file.read(1 << 20)
            block = stream.decompress(data, BLOCK)
            if not (data or block):
                raise InputError("it is truncated")
            yield block


def open_metaimage(path: Path) -> StoredArray:
    """The axes are DimSize reversed, slowest first, and then the channels."""
    fields, skip = read_header(path)

    def flag(*keys: str) -> bool:
        return any(fields.get(key, "").lower() in ("true", "1") for key in keys)

    if fields["elementtype"].upper() not in _TYPES:
        raise unknown("ElementType", fields["elementtype"], _TYPES)
    if "binarydata" in fields and not flag("binarydata"):
        raise InputError("its values are stored as text; save it with BinaryData = True")
    order = ">" if flag("binarydatabyteordermsb", "elementbyteordermsb") else "<"
    dtype = np.dtype(order + _TYPES[fields["elementtype"].upper()])
    shape = [int(size) for size in reversed(fields["dimsize"].split())]
    if (channels := int(fields.get("elementnumberofchannels", 1))) != 1:
        shape.append(channels)
    name = fields["elementdatafile"]
    if name.upper().split()[:1] == ["LIST"] or "%" in name:
        raise InputError("its values are spread over several files; save them as one")
    if name.upper() != "LOCAL":
        path, skip = path.parent / name, int(fields.get("headersize", 0))
    size = file_size(path)
    if flag("compresseddata"):
        return Packed(lambda: _inflate(path, max(skip, 0)), shape, dtype)
    if skip < 0:  # the values are the end of the file
        skip = max(size - math.prod(shape) * dtype.itemsize, 0)
    return Raw.open(path, skip, shape, dtype)
