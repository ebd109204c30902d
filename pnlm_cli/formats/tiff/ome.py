"""Read and edit the OME-XML in a TIFF's ImageDescription.

The XML is edited as text, so that everything else stays exactly as it was written.
"""

import html
import math
import re
import uuid
from typing import NamedTuple

import numpy as np

_PIXELS = re.compile(r"<(?:\w+:)?Pixels\s[^<>]*>")
_TIFF_DATA = re.compile(
    r"<(?:\w+:)?TiffData\b[^<>]*(?<!/)>((?:[^<]|<(?!/?(?:\w+:)?TiffData))*+)</[^<>]*>"
)
_UUID = re.compile(r"<(?:\w+:)?UUID\b([^<>]*)>([^<]*)</[^<>]*>")
_ROOT = re.compile(r"<(?:\w+:)?OME\s[^<>]*>")
_MICROMETRES_PER_UNIT = {"nm": 1e-3, "µm": 1, "um": 1, "mm": 1e3, "cm": 1e4, "m": 1e6}
PIXEL_TYPES = {"float32": "float", "float64": "double"} | {
    name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")
}


def _attribute(element: str, name: str) -> str | None:
    """Return the unescaped value of an attribute in an element's start tag, or None."""
    found = re.search(rf"""\s{name}\s*=\s*(["'])(.*?)\1""", element)
    return html.unescape(found[2]) if found else None


def count_declared_planes(xml: str) -> int:
    """Return the number of planes that the XML declares, so that it can be checked in advance."""
    sizes = (
        [int(_attribute(p, "Size" + axis) or 1) for axis in "ZCT"] for p in _PIXELS.findall(xml)
    )
    counts = map(int, re.findall(r"""PlaneCount\s*=\s*["'](\d+)""", xml))
    return max(sum(map(math.prod, sizes)), sum(counts))


def voxel_sizes(xml: str) -> list[tuple[float, float, float] | None]:
    """Return each image's voxel size along (z, y, x) in µm, or None where it has no valid one."""

    def size(pixels: str, axis: str) -> float:
        unit = _MICROMETRES_PER_UNIT.get(_attribute(pixels, f"PhysicalSize{axis}Unit") or "µm", 0)
        try:
            return float(_attribute(pixels, f"PhysicalSize{axis}") or 0) * unit
        except ValueError:
            return 0

    found = (
        (size(p, "Z"), size(p, "Y") or size(p, "X"), size(p, "X")) for p in _PIXELS.findall(xml)
    )
    return [sizes if all(1e-50 < s < 1e50 for s in sizes) else None for sizes in found]


def channel_names(xml: str) -> list[list[str]]:
    """Return the names of each image's channels. A name is empty where the XML has none."""
    return [
        [
            _attribute(channel, "Name") or ""
            for channel in re.findall(r"<(?:\w+:)?Channel\s[^<>]*>", image)
        ]
        for image in _PIXELS.split(xml)[1:]
    ]


class Rewritten(NamedTuple):
    """Holds the XML for the output, and a warning if the input is part of a multi-file set."""

    xml: str
    warning: str | None


def rewrite_references(xml: str, source: str, target: str) -> Rewritten:
    """Rewrite the XML of the file named `source` for the file named `target`.

    The result refers to the pixels of `target`, and never to those of a noisy file. The XML of a
    multi-file set stays unchanged if the name does, because the other results can go beside it.
    """
    root = _ROOT.search(xml)
    own_uuid = _attribute(root[0], "UUID") if root else None

    def referenced_file(reference: re.Match[str]) -> str | None:
        """Return the file that a UUID element refers to, or None if it is this file."""
        name = _attribute(reference[1], "FileName")
        is_own = reference[2].strip() == own_uuid or name == source
        return None if is_own else name or reference[2]

    others = {name for reference in _UUID.finditer(xml) if (name := referenced_file(reference))}
    companion = re.search(r"<(?:\w+:)?BinaryOnly\s[^<>]*>", xml)
    if companion:
        others.add(_attribute(companion[0], "MetadataFile") or "")
    if others and source == target:
        return Rewritten(
            xml,
            f"is one of a set of files, with {min(others)}; "
            "put the others' results beside it, under their own names",
        )
    if companion:
        return Rewritten(
            "",
            f"has its axes in {min(others)}, which names the noisy file, "
            "so the result has none; keep the name and use another folder",
        )

    def keep_own_planes(planes: re.Match[str]) -> str:
        """Drop a TiffData element that refers to another file, or else drop its UUID."""
        reference = _UUID.search(planes[1])
        return "" if reference and referenced_file(reference) else _UUID.sub("", planes[0])

    rewritten = _TIFF_DATA.sub(keep_own_planes, xml)
    if own_uuid and rewritten != xml:
        rewritten = rewritten.replace(own_uuid, uuid.uuid5(uuid.NAMESPACE_URL, own_uuid).urn)
    if not others:
        return Rewritten(rewritten, None)
    return Rewritten(
        rewritten,
        f"is one of a set of files, and the planes in the {len(others)} other(s) "
        "are left blank; denoise the set with `pnlm batch`",
    )


def set_pixel_type(xml: str, dtype: np.dtype) -> str:
    """Return the XML with the pixel type set to `dtype`, and without stale SignificantBits."""

    def set_type(pixels: re.Match[str]) -> str:
        if _attribute(pixels[0], "Type") == PIXEL_TYPES[dtype.name]:
            return pixels[0]
        element = re.sub(
            r"""(\s(?:Pixel)?Type\s*=\s*["'])\w+""", rf"\g<1>{PIXEL_TYPES[dtype.name]}", pixels[0]
        )
        return re.sub(r"""\sSignificantBits\s*=\s*["']\d+["']""", "", element)

    return _PIXELS.sub(set_type, xml)
