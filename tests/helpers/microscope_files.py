"""Build small CZI, LIF and ND2 files with the metadata that a test asks for."""

import struct
from pathlib import Path

import numpy as np
import pytest
from vendors import nd2_container, nd2_variant

MICROMETRE = 1e-6
LIF_AXES = {"X": 1, "Y": 2, "Z": 3, "T": 4, "λ": 5, "Λ": 9, "M": 10}


def numbered(*shape):
    """Return uint16 planes of 8 × 12 pixels, in which no two pixels are equal."""
    return np.arange(1, 1 + 96 * np.prod(shape, dtype=int), dtype="u2").reshape(*shape, 8, 12)


def write_czi(indices, xml="", tags=None, time_stamps=()):
    """Write in.czi with a plane for each dictionary of `indices`, and return those planes.

    `xml` is the content of the element Metadata, and `tags` has each plane's own XML. The index S
    is the scene, and X is the left edge.
    """
    planes = numbered(len(indices))
    czi = pytest.importorskip("pylibCZIrw.czi", reason="pylibCZIrw needs Python 3.13 or earlier")
    with czi.create_czi("in.czi") as file:
        for pixels, plane in zip(planes, map(dict, indices), strict=True):
            scene, left = plane.pop("S", 0), plane.pop("X", 0)
            file.write(pixels[..., None], (left, 0), plane, scene=scene)
        file.write_metadata()
    data = bytearray(Path("in.czi").read_bytes())

    def append(kind, body):
        offset, body = len(data), body + bytes(-len(body) % 32)
        data.extend(struct.pack("<16sqq", kind, len(body), len(body)) + body)
        return offset

    text = f"<ImageDocument><Metadata>{xml}</Metadata></ImageDocument>".encode()
    offset = append(b"ZISRAWMETADATA", struct.pack("<I252x", len(text)) + text)
    struct.pack_into("<q", data, 92, offset)
    entry = struct.unpack_from("<q", data, 84)[0] + 160
    for pixels, each in zip(planes, tags or (), strict=False):
        length = 32 + 20 * struct.unpack_from("<i", data, entry + 28)[0]
        text = f"<METADATA><Tags>{each}</Tags></METADATA>".encode()
        struct.pack_into("<q", data, entry + 6, len(data))
        head = struct.pack("<iiq", len(text), 0, pixels.nbytes) + data[entry : entry + length]
        append(b"ZISRAWSUBBLOCK", head.ljust(256, b"\0") + text + pixels.tobytes())
        entry += length
    if time_stamps:
        body = struct.pack(f"<ii{len(time_stamps)}d", 0, len(time_stamps), *time_stamps)
        listed = struct.pack("<2s10xq20x8s80s", b"A1", len(data), b"CZTIMS", b"TimeStamps")
        append(b"ZISRAWATTACH", struct.pack("<i12x128s112x", len(body), listed) + body)
        offset = append(b"ZISRAWATTDIR", struct.pack("<i252x", 1) + listed)
        struct.pack_into("<q", data, 104, offset)
    Path("in.czi").write_bytes(data)
    return planes


def write_lif(axes, tables=("Green",), xml="", claimed=None):
    """Write in.lif, and return its planes. The channel is their innermost index.

    `axes` maps each other axis, outermost first, to its coordinates in metres or seconds. `tables`
    has the channels' lookup tables, and `claimed` has sizes to state in place of the true ones.
    """
    planes = numbered(*map(len, axes.values()), len(tables))
    axes = axes | {"Y": np.arange(8) * MICROMETRE, "X": np.arange(12) * MICROMETRE}
    strides = [*planes.strides]
    channel_stride = strides.pop(-3)
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" LUTName="{table}" '
        f'BytesInc="{index * channel_stride}" NameOfMeasuredQuantity="" Unit="" '
        'IsLUTInverted="0" Min="0" Max="65535" BitInc="0"/>'
        for index, table in enumerate(tables)
    )
    dimensions = [
        f'<DimensionDescription DimID="{LIF_AXES[axis]}" Origin="{at[0]}" Unit="m" BitInc="0" '
        f'NumberOfElements="{(claimed or {}).get(axis, len(at))}" Length="{at[-1] - at[0]}" '
        f'BytesInc="{stride}"/>'
        for (axis, at), stride in zip(axes.items(), strides, strict=True)
    ]
    header = (
        '<LMSDataContainerHeader Version="2"><Element Name="root"><Data/><Children>'
        f'<Element Name="cells"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{''.join(dimensions[::-1])}</Dimensions></ImageDescription>{xml}</Image>"
        f'</Data><Memory Size="{planes.nbytes}" MemoryBlockID="MemBlock_1"/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )

    def block(head, words):
        body = head + struct.pack("<BI", 0x2A, len(words)) + words.encode("utf-16-le")
        return struct.pack("<II", 0x70, len(body)) + body

    memory = block(struct.pack("<BQ", 0x2A, planes.nbytes), "MemBlock_1")
    Path("in.lif").write_bytes(block(b"", header) + memory + planes.tobytes())
    return planes


def write_nd2(loops, milliseconds, picture=None, claimed=None):
    """Write in.nd2 with one channel and a frame at each time, and return the frames.

    `loops` has the type and the parameters of each loop, outermost first. `picture` and `claimed`
    replace entries of the first frame's metadata and of the image's attributes.
    """
    frames, experiment = numbered(len(milliseconds)), {}
    for kind, parameters in reversed(loops):
        inner = {"ppNextLevelEx": {"i0": experiment}} if experiment else {}
        experiment = {"eType": kind, "uLoopPars": parameters, **inner}
    attributes = {
        **{"uiWidth": 12, "uiHeight": 8, "uiWidthBytes": 24, "uiSequenceCount": len(frames)},
        **{"uiComp": 1, "uiVirtualComponents": 1, "uiBpcInMemory": 16, "uiBpcSignificant": 16},
        **{"eCompression": 2, "ePixelType": 1, **(claimed or {})},
    }
    probe = {"m_sName": "EGFP"}
    for kind, wavelength in ("Excitation", 488.0), ("Emission", 507.0):
        peak = {"eType": 4, "dWavelength": wavelength, "dTValue": 1.0}
        probe[f"m_{kind}Spectrum"] = {"uiCount": 1, "pPoint": {"Point0": peak}}
    channel = {"sDescription": "Tubulin", "uiColor": 0x0080FF, "pFluorescentProbe": probe}
    channel |= {"uiCompCount": 1, "uiSampleIndex": 0, "uiModalityMask": 1}
    picture = {
        **{"dCalibration": 0.25, "dAspect": 1.0, "bCalibrated": True, "dTimeMSec": 0.0},
        **{"dTimeAbsolute": 2451545.0, "dXPos": 10.0, "dYPos": -20.0, "dZPos": 30.0},
        "sPicturePlanes": {
            **{"uiCount": 1, "uiCompCount": 1, "sPlaneNew": {"a0": channel}},
            "sSampleSetting": {"a0": {"dExposureTime": 50.0}},
        },
        **(picture or {}),
    }
    chunks = {
        b"ImageAttributesLV!": nd2_variant("SLxImageAttributes", attributes),
        b"ImageMetadataLV!": nd2_variant("SLxExperiment", experiment),
        b"ImageMetadataSeqLV|0!": nd2_variant("SLxPictureMetadata", picture),
        b"CustomData|AcqTimesCache!": np.array(milliseconds, "<f8").tobytes(),
        **{b"ImageDataSeq|%d!" % i: bytes(8) + each.tobytes() for i, each in enumerate(frames)},
    }
    Path("in.nd2").write_bytes(nd2_container(chunks))
    return frames
