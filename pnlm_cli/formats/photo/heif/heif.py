"""Interpret what AVIF and HEIC share: the primary image's properties, and the other contents."""

import math
import struct
from dataclasses import replace
from fractions import Fraction

from ...metadata import c2pa, xmp
from ...picture import Cicp, Input, Metadata, Picture
from ..motion_photo import VIDEO, has_video
from . import heif_items
from .heif_boxes import walk
from .heif_items import Item, Property

XMP_TYPE = b"application/rdf+xml"
# These properties have no counterpart in the other formats.
OWN_PROPERTIES = {
    b"pasp": "the pixel aspect ratio",
    b"amve": "the ambient viewing environment",
    b"cclv": "the content colour volume",
    b"reve": "the reference viewing environment",
    b"ndwt": "the nominal diffuse white",
}
# The key is the end of an auxiliary image's URN. Alpha is decoded with the image.
_AUXILIARIES = {
    b":alpha": None,
    b":auxid:1": None,
    b":depth": "the depth map",
    b":auxid:2": "the depth map",
    b":hdrgainmap": "the gain map",
}
_STRUCTURAL_BOXES = {b"ftyp", b"etyp", b"meta", b"mdat", b"free", b"skip"}
_LIGHT_LEVEL, _MASTERING_DISPLAY = struct.Struct(">2H"), struct.Struct(">8H2I")
_UNITS_PER_NIT = 10_000


class Contents:
    """Describes a file from its boxes alone. The constructor refuses an image that is too large."""

    def __init__(self, source: Input) -> None:
        self.data = source.file.read()
        self._items, self._primary = heif_items.parse(self.data)
        self.image = self._items.get(self._primary, Item(b""))
        # A derived image, such as a grid of tiles, may leave its description to its first input.
        inputs = self.image.references.get(b"dimg", [])
        self._first_input = self._items.get(inputs[0], self.image) if inputs else self.image
        for item in self._items.values():
            if (size := item.size) and all(size):
                source.admit(*size)

    def find(self, kind: bytes, prefix: bytes = b"") -> bytes | None:
        """Return a property of the primary image, as `Item.find` does."""
        return self.image.find(kind, prefix) or self._first_input.find(kind, prefix)

    @property
    def cicp(self) -> Cicp | None:
        nclx = self.find(b"colr", b"nclx")
        return Cicp(*struct.unpack_from(">2H", nclx)) if nclx else None

    @property
    def own_properties(self) -> list[Property]:
        """The primary image's properties among `OWN_PROPERTIES`. Square pixels need none."""
        found = [Property(kind, body) for kind in OWN_PROPERTIES if (body := self.find(kind))]
        return [each for each in found if each.kind != b"pasp" or each.body[:4] != each.body[4:]]

    def metadata(self, icc: bytes | None, exif: bytes | None, packet: bytes | None) -> Metadata:
        """Add the colour encoding and the HDR metadata to what the decoder has found."""
        exif = (exif or b"").removeprefix(b"Exif\0\0")
        metadata = Metadata(icc or None, exif or None, xmp.strip_references(packet or b"") or None)
        # An ICC profile overrules the code points, but it can only approximate PQ and HLG.
        if (cicp := self.cicp) and not cicp.is_like_srgb and (cicp.is_hdr or not icc):
            metadata.cicp = cicp
        if (body := self.find(b"clli")) and any(body):
            brightest, average = _LIGHT_LEVEL.unpack_from(body)
            metadata.light_level = brightest * _UNITS_PER_NIT, average * _UNITS_PER_NIT
        if body := self.find(b"mdcv"):  # The box lists the primaries as green, blue and red.
            values = _MASTERING_DISPLAY.unpack_from(body)
            metadata.mastering_display = values[4:6] + values[:4] + values[6:]
        metadata.others = [OWN_PROPERTIES[each.kind] for each in self.own_properties]
        return metadata

    def crop(self) -> tuple[slice, slice] | None:
        """Return the rows and columns of the clean aperture. Raise ValueError if it is invalid."""
        clap, size = self.image.find(b"clap"), self.image.size
        if clap is None or size is None:
            return None
        if len(clap) < 32 or not all((terms := struct.unpack_from(">4IiIiI", clap))[1::2]):
            raise ValueError("its crop is malformed")
        width, height, across, down = map(Fraction, terms[::2], terms[1::2])
        return _centred(size[0], height, down), _centred(size[1], width, across)

    def losses(self) -> list[str]:
        """Name everything in the file besides the primary image, its alpha and its metadata."""
        inputs = {n for item in self._items.values() for n in item.references.get(b"dimg", [])}
        names: list[str | None] = []
        further_images = 0
        for number, item in self._items.items():
            if number == self._primary or number in inputs:
                continue
            if item.kind == b"tmap":
                names.append("the gain map")
            elif b"auxl" in item.references:
                names.append(_name_auxiliary(item))
            elif b"thmb" in item.references:
                names.append("the thumbnail")
            elif item.size:
                further_images += 1
            elif item.content_type.startswith(b"video/"):
                names.append(VIDEO)
            elif item.kind != b"Exif" and item.content_type != XMP_TYPE:
                names.append("IPTC or other metadata")
        names += [c2pa.LOSS] * c2pa.is_in(self.data)
        if further_images:
            names.append(f"{further_images} further image(s)")
        return [name for name in dict.fromkeys(names + self._name_other_boxes()) if name]

    def _name_other_boxes(self) -> list[str | None]:
        """Name the boxes beside the image. Phones put a video in one, or simply append it."""
        if has_video(memoryview(self.data)[8:]):  # This skips the type of the file's first box.
            return [VIDEO]
        names: list[str | None] = []
        for kind, body in walk(self.data):
            if kind == b"moov":
                names.append("the image sequence or video track")
            elif kind not in _STRUCTURAL_BOXES and (any(kind) or any(body)):
                names.append(VIDEO if kind == b"mpvd" else "a vendor's data beside the image")
        return names


def _name_auxiliary(item: Item) -> str | None:
    urn = (item.find(b"auxC") or b"")[4:].partition(b"\0")[0]
    names = (name for ending, name in _AUXILIARIES.items() if urn.endswith(ending))
    return next(names, "mattes or other auxiliary images")


def _centred(whole: int, length: Fraction, offset: Fraction) -> slice:
    """Return the range of this length whose centre lies `offset` from that of the whole axis."""
    start = math.floor(offset + (whole - length) / 2)
    stop = start + round(length)
    if not 0 <= start < stop <= whole:
        raise ValueError("its crop does not lie within the image")
    return slice(start, stop)


def prefer_code_points(picture: Picture) -> Picture:
    """Drop an ICC profile that accompanies code points, and name it unless it only repeats them."""
    icc, cicp = picture.metadata.icc, picture.metadata.cicp
    if not (icc and cicp):
        return picture
    lost = [] if cicp.is_stated_in(icc) else ["the ICC profile, which the colour encoding replaces"]
    metadata = replace(picture.metadata, icc=None)
    return replace(picture, metadata=metadata, losses=picture.losses + lost)


def hdr_properties(metadata: Metadata) -> list[Property]:
    """Return the properties that state the content light level and the mastering display."""
    properties = []
    if metadata.light_level:
        nits = (min(round(level / _UNITS_PER_NIT), 2**16 - 1) for level in metadata.light_level)
        properties.append(Property(b"clli", _LIGHT_LEVEL.pack(*nits)))
    if values := metadata.mastering_display:
        body = _MASTERING_DISPLAY.pack(*values[2:6], *values[:2], *values[6:])
        properties.append(Property(b"mdcv", body))
    return properties
