"""Build small test files, mostly byte by byte, in formats that pnlm's libraries do not write."""

import io
import struct
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from skimage import data

PIXEL_MICROMETRES = 0.25
CHANNELS = "Green", "Red"
BAYER = [[1, 0], [2, 1]]
X_TRANS = [
    [1, 1, 0, 1, 1, 2],
    [1, 1, 2, 1, 1, 0],
    [2, 0, 1, 0, 2, 1],
    [1, 1, 2, 1, 1, 0],
    [1, 1, 0, 1, 1, 2],
    [0, 2, 1, 2, 0, 1],
]
BLACK = 256


def mosaic():
    """Return a clean and a noisy Bayer mosaic, each uint16 of shape (192, 240)."""
    y, x = np.indices((192, 240))
    light = (data.chelsea()[:192, 100:340] / 255) ** 2.2 * [60, 120, 80]
    photons = light[y, x, np.array(BAYER)[y % 2, x % 2]]
    counts = photons, np.random.default_rng(0).poisson(photons)
    return [np.rint(BLACK + 20 * each).astype("u2") for each in counts]


def write_dng(name, samples, pattern=BAYER, more_tags=(), has_preview=False):
    """Write a (height, width) mosaic as a minimal DNG with the given colour filter pattern.

    Without a pattern it is a linear DNG, of (height, width) or (height, width, 3) samples. With a
    preview, the samples are in a sub-IFD, as Adobe's programs store them.
    """
    matrix = [(value, 100) for value in (70, -10, -8, -45, 120, 25, -10, 20, 60)]
    camera = [
        (274, "H", 1, 6),
        (50706, "B", 4, bytes([1, 4, 0, 0])),
        (50708, "s", 0, "Test camera"),
        (50721, "2i", 9, np.ravel(matrix).tolist()),
        (50728, "2I", 3, (1, 2, 1, 1, 2, 3)),
        (50778, "H", 1, 21),
    ]
    sensor = [(50714, "H", 1, BLACK), (50717, "H", 1, 4095), *more_tags]
    if pattern is not None:
        sensor.append((33421, "H", 2, np.shape(pattern)))
        sensor.append((33422, "B", np.size(pattern), bytes(np.ravel(pattern).tolist())))
    # tifffile writes linear raw data only with three samples, so a monochrome file is patched.
    is_monochrome = pattern is None and samples.ndim == 2
    photometric = "cfa" if samples.ndim == 2 else "linear_raw"
    with tifffile.TiffWriter(name) as tiff:
        if has_preview:
            preview = np.zeros((8, 8, 3), "u1")
            tiff.write(preview, extratags=camera, metadata=None, subfiletype=1, subifds=1)
        extra = sensor if has_preview else camera + sensor
        layout = {"photometric": photometric, "planarconfig": "contig" * (samples.ndim > 2) or None}
        tiff.write(samples, extratags=extra, metadata=None, subfiletype=0, **layout)
    if is_monochrome:
        with tifffile.TiffFile(name, mode="r+") as tiff:
            page = tiff.pages[0].pages[0] if has_preview else tiff.pages[0]
            page.tags["PhotometricInterpretation"].overwrite(tifffile.PHOTOMETRIC.LINEAR_RAW)


def _box(kind, *parts):
    body = b"".join(parts)
    return struct.pack(">I", 8 + len(body)) + kind + body


def heic(rgb, quarter_turns=0):
    """Return a HEIC file of (height, width, 3) pixels, by moving an MP4's HEVC frame into HEIF."""
    height, width, _ = rgb.shape
    with av.open(movie := io.BytesIO(), "w", "mp4") as container:
        stream = container.add_stream("libx265", options={"x265-params": "log-level=none:qp=4"})
        encoder = stream.codec_context
        encoder.width, encoder.height, encoder.pix_fmt = width, height, "yuv420p"
        for packet in stream.encode(av.VideoFrame.from_ndarray(rgb)) + stream.encode():
            packet.pts = packet.dts = 0  # x265 leaves a lone frame's decoding time unset.
            container.mux(packet)
    with av.open(io.BytesIO(movie.getvalue())) as container:
        settings, coded = (
            container.streams[0].codec_context.extradata,
            bytes(next(container.demux())),
        )
    version = bytes(4)
    properties = _box(
        b"ipco",
        _box(b"hvcC", settings),
        _box(b"ispe", version, struct.pack(">II", width, height)),
        _box(b"colr", b"nclx", struct.pack(">3HB", 1, 13, 6, 0)),
        _box(b"irot", bytes([quarter_turns])),
    )

    def head(offset):
        return _box(b"ftyp", b"heic", version, b"mif1heic") + _box(
            b"meta",
            version,
            _box(b"hdlr", bytes(8), b"pict", bytes(13)),
            _box(b"pitm", version, struct.pack(">H", 1)),
            _box(b"iloc", version, struct.pack(">BB4HII", 0x44, 0, 1, 1, 0, 1, offset, len(coded))),
            _box(b"iinf", version, struct.pack(">H", 1), _box(b"infe", b"\2\0\0\0\0\1\0\0hvc1\0")),
            _box(
                b"iprp",
                properties,
                _box(b"ipma", version, struct.pack(">IH5B", 1, 1, 4, 0x81, 2, 3, 0x84)),
            ),
        )

    return head(len(head(0)) + 8) + _box(b"mdat", coded)


# The three microscopes' writers take uint16 planes of shape (z, channel, y, x).


def write_czi(name, planes):
    czi = pytest.importorskip("pylibCZIrw.czi", reason="pylibCZIrw needs Python 3.13 or earlier")
    with czi.create_czi(name) as file:
        for z, c in np.ndindex(planes.shape[:2]):
            file.write(planes[z, c, ..., None], plane={"Z": z, "C": c})
        metres = PIXEL_MICROMETRES * 1e-6
        file.write_metadata(
            channel_names=dict(enumerate(CHANNELS)), scale_x=metres, scale_y=metres, scale_z=1e-6
        )


def write_lif(name, planes):
    depth, _, height, width = planes.shape
    z_step, c_step, y_step, x_step = planes.strides
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" LUTName="{colour}" '
        f'BytesInc="{c * c_step}" '
        'NameOfMeasuredQuantity="" Unit="" IsLUTInverted="0" Min="0" Max="65535" BitInc="0"/>'
        for c, colour in enumerate(CHANNELS)
    )
    axes = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{size}" Origin="0" Unit="m" '
        f'Length="{(size - 1) * PIXEL_MICROMETRES * 1e-6}" BytesInc="{step}" BitInc="0"/>'
        for number, (size, step) in enumerate(
            [(width, x_step), (height, y_step), (depth, z_step)], 1
        )
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="root"><Data/><Children>'
        f'<Element Name="cells"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{axes}</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{planes.nbytes}" MemoryBlockID="MemBlock_1"/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )

    def block(body):
        return struct.pack("<II", 0x70, len(body)) + body

    def text(words):
        return struct.pack("<BI", 0x2A, len(words)) + words.encode("utf-16-le")

    memory = block(struct.pack("<BQ", 0x2A, planes.nbytes) + text("MemBlock_1"))
    Path(name).write_bytes(block(text(xml)) + memory + planes.tobytes())


def nd2_variant(name, value):
    """Encode a named value, or a dictionary of them, in ND2's binary metadata format."""
    label = bytes([len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        items = b"".join(nd2_variant(*item) for item in value.items())
        length = 1 + len(label) + 12 + len(items)
        return (
            b"\x0b" + label + struct.pack("<IQ", len(value), length) + items + bytes(8 * len(value))
        )
    if isinstance(value, str):
        return b"\x08" + label + f"{value}\0".encode("utf-16-le")
    kind, code = {bool: (1, "?"), int: (2, "i"), float: (6, "d")}[type(value)]
    return bytes([kind]) + label + struct.pack("<" + code, value)


def write_nd2(name, planes):
    depth, channels, height, width = planes.shape
    attributes = {
        **{"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * channels * width},
        **{"uiComp": channels, "uiVirtualComponents": channels, "uiSequenceCount": depth},
        **{"uiBpcInMemory": 16, "uiBpcSignificant": 16, "eCompression": 2, "ePixelType": 1},
    }
    steps = {
        "uiCount": depth,
        "dZStep": 1.0,
        "dZLow": 0.0,
        "dZHigh": depth - 1.0,
        "dZHome": 0.0,
        "iType": 2,
    }
    spectrum = {
        "uiCount": 1,
        "pPoint": {"Point0": {"eType": 4, "dWavelength": 500.0, "dTValue": 1.0}},
    }
    probe = {"m_ExcitationSpectrum": spectrum, "m_EmissionSpectrum": spectrum}
    channel_planes = {
        f"a{c}": {
            "sDescription": colour,
            "uiCompCount": 1,
            "uiColor": 255,
            "uiSampleIndex": 0,
            "uiModalityMask": 1,
            "pFluorescentProbe": probe,
        }
        for c, colour in enumerate(CHANNELS)
    }
    picture = {
        **{"dCalibration": PIXEL_MICROMETRES, "dAspect": 1.0, "bCalibrated": True},
        **{"dTimeAbsolute": 0.0, "dTimeMSec": 0.0, "dXPos": 0.0, "dYPos": 0.0, "dZPos": 0.0},
        "sPicturePlanes": {
            "uiCount": channels,
            "uiCompCount": channels,
            "sPlaneNew": channel_planes,
        },
    }
    chunks = {
        b"ImageAttributesLV!": nd2_variant("SLxImageAttributes", attributes),
        b"ImageMetadataLV!": nd2_variant("SLxExperiment", {"eType": 4, "uLoopPars": steps}),
        b"ImageMetadataSeqLV|0!": nd2_variant("SLxPictureMetadata", picture),
        **{
            b"ImageDataSeq|%d!" % z: bytes(8) + np.moveaxis(planes[z], 0, -1).tobytes()
            for z in range(depth)
        },
    }
    Path(name).write_bytes(nd2_container(chunks))


def nd2_container(chunks):
    """Return an ND2 file that holds these chunks, which are keyed by their labels."""

    def chunk(label, body):
        return struct.pack("<IIQ", 0x0ABECEDA, len(label), len(body)) + label + body

    content, index = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0")), b""
    for label, body in chunks.items():
        index += label + struct.pack("<QQ", len(content), len(body))
        content += chunk(label.ljust(4072, b"\0") if b"Data" in label else label, body)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    return content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index)
