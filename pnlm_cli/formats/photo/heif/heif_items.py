"""List and store the items of a HEIF file (ISO/IEC 23008-12), the container of AVIF and HEIC.

An item is a coded image, an image derived from others, or a block of metadata. The codecs'
bindings neither report nor write most of the properties that describe an item.
"""

import struct
from dataclasses import dataclass, field
from typing import NamedTuple

from .heif_boxes import Fields, build, walk

_VERSION_0, _VERSION_2 = bytes(4), b"\2\0\0\0"
_ESSENTIAL = 0x80


class Property(NamedTuple):
    """A box that describes an item. A reader must understand one that is essential."""

    kind: bytes
    body: bytes
    is_essential: bool = False


@dataclass
class Item:
    """One item. `references` gives, for each type of reference, the IDs of the other items."""

    kind: bytes
    content_type: bytes = b""  # Only an item of the kind "mime" has one.
    properties: list[Property] = field(default_factory=list)
    references: dict[bytes, list[int]] = field(default_factory=dict)
    data: bytes = b""

    def find(self, kind: bytes, prefix: bytes = b"") -> bytes | None:
        """Return the first property of this kind that starts with `prefix`, without the prefix."""
        bodies = (body for name, body, _ in self.properties if name == kind)
        return next((body[len(prefix) :] for body in bodies if body.startswith(prefix)), None)

    @property
    def size(self) -> tuple[int, int] | None:
        """The (height, width) of an image before it is cropped or turned."""
        extents = self.find(b"ispe")
        return None if extents is None else struct.unpack_from(">4xII", extents)[::-1]


def _meta_boxes(data: bytes) -> dict[bytes, memoryview]:
    meta = next((body for kind, body in walk(data) if kind == b"meta"), None)
    return {} if meta is None else dict(walk(Fields(meta).rest))


def parse(data: bytes) -> tuple[dict[int, Item], int]:
    """Return a file's items by ID, without their data, and the ID of the primary item.

    A file that is only an image sequence has no items.
    """
    boxes = _meta_boxes(data)
    if not boxes.keys() >= {b"pitm", b"iinf", b"iprp"}:
        return {}, 0
    items = _parse_entries(boxes[b"iinf"])
    _attach_properties(items, boxes[b"iprp"])
    if b"iref" in boxes:
        _attach_references(items, boxes[b"iref"])
    primary = Fields(boxes[b"pitm"])
    return items, primary.number(4 if primary.version else 2)


def _parse_entries(iinf: memoryview) -> dict[int, Item]:
    items, listing = {}, Fields(iinf)
    listing.take(4 if listing.version else 2)  # This is the number of entries.
    for kind, body in walk(listing.rest):
        if kind == b"infe" and (entry := Fields(body)).version >= 2:
            number = entry.number(4 if entry.version > 2 else 2)
            entry.take(2)  # This is the index of its protection scheme.
            items[number] = item = Item(entry.take(4))
            if item.kind == b"mime":  # The item's name comes before its content type.
                item.content_type = bytes(entry.rest).partition(b"\0")[2].partition(b"\0")[0]
    return items


def _attach_properties(items: dict[int, Item], iprp: memoryview) -> None:
    listed = [(kind, bytes(body)) for kind, body in walk(dict(walk(iprp)).get(b"ipco", b""))]
    for table in (Fields(body) for kind, body in walk(iprp) if kind == b"ipma"):
        width = 2 if table.flags & 1 else 1
        for _ in range(table.number(4)):
            item = items.get(table.number(4 if table.version else 2))
            for _ in range(table.number(1)):
                is_essential, index = divmod(table.number(width), 1 << (8 * width - 1))
                if item and 0 < index <= len(listed):
                    item.properties.append(Property(*listed[index - 1], bool(is_essential)))


def _attach_references(items: dict[int, Item], iref: memoryview) -> None:
    table = Fields(iref)
    code = "I" if table.version else "H"
    for kind, body in walk(table.rest):
        number, count = struct.unpack_from(f">{code}H", body)
        targets = struct.unpack_from(f">{code}H{count}{code}", body)[2:]
        if number in items:
            items[number].references.setdefault(kind, []).extend(targets)


def add_to(data: bytes, properties: list[Property], metadata: list[Item]) -> bytes:
    """Return a still image that libavif has written, with more properties and metadata items.

    The primary image gets all the properties. Its alpha gets the essential ones, which turn it.
    """
    items, primary = parse(data)
    boxes = _meta_boxes(data)
    _load_data(items, boxes[b"iloc"], data)
    for number, item in items.items():
        item.properties += [each for each in properties if number == primary or each.is_essential]
    for item in metadata:
        item.references = {b"cdsc": [primary]}
        items[max(items) + 1] = item
    stored = dict(reversed(items.items()))  # Metadata and alpha precede the colour, for streaming.
    brands = build(*next(walk(data)))

    def header(start: int) -> bytes:
        return brands + build(
            b"meta",
            _VERSION_0,
            build(b"hdlr", boxes[b"hdlr"]),
            build(b"pitm", boxes[b"pitm"]),
            _build_locations(stored, start),
            _build_entries(items),
            _build_references(items),
            _build_properties(items),
        )

    start = len(header(0) + build(b"mdat"))
    return header(start) + build(b"mdat", *(item.data for item in stored.values()))


def _load_data(items: dict[int, Item], iloc: memoryview, data: bytes) -> None:
    """Fill in each item's data, from the version 0 table of locations that libavif writes."""
    table = Fields(iloc)
    offset_size, length_size = divmod(table.number(1), 16)
    base_size = table.number(1) // 16
    if table.version:
        raise ValueError("the encoder wrote an unknown table of locations")
    for _ in range(table.number(2)):
        item = items[table.number(2)]
        table.take(2)  # This is the index of its data reference.
        base = table.number(base_size)
        for _ in range(table.number(2)):
            start = base + table.number(offset_size)
            item.data += data[start : start + table.number(length_size)]


def _build_locations(items: dict[int, Item], start: int) -> bytes:
    """Return the table for items whose data follow each other from the file offset `start`."""
    rows = []
    for number, item in items.items():
        rows.append(struct.pack(">3H2I", number, 0, 1, start, len(item.data)))
        start += len(item.data)
    return build(b"iloc", _VERSION_0, b"\x44\0", len(rows).to_bytes(2), *sorted(rows))


def _build_entries(items: dict[int, Item]) -> bytes:
    entries = [
        build(
            b"infe",
            _VERSION_2,
            struct.pack(">H2x4sx", number, item.kind),
            item.content_type and item.content_type + b"\0",
        )
        for number, item in items.items()
    ]
    return build(b"iinf", _VERSION_0, len(entries).to_bytes(2), *entries)


def _build_references(items: dict[int, Item]) -> bytes:
    references = [
        build(kind, struct.pack(f">{2 + len(targets)}H", number, len(targets), *targets))
        for number, item in items.items()
        for kind, targets in item.references.items()
    ]
    return build(b"iref", _VERSION_0, *references) if references else b""


def _build_properties(items: dict[int, Item]) -> bytes:
    indices: dict[bytes, int] = {}
    rows = []
    for number, item in items.items():
        row = [
            indices.setdefault(build(kind, body), len(indices) + 1) | _ESSENTIAL * is_essential
            for kind, body, is_essential in item.properties
        ]
        if row:
            rows.append(number.to_bytes(2) + bytes([len(row), *row]))
    table = build(b"ipma", _VERSION_0, len(rows).to_bytes(4), *rows)
    return build(b"iprp", build(b"ipco", *indices), table)
