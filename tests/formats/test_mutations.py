"""Test that any damage to a file gives a result or a one-line error, in bounded memory.

PNLM_MUTATIONS sets how many are tried for each kind of file; `make test-mutations` tries many.
"""

import os
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
from PIL import Image
from scenes import photo

MUTATIONS = int(os.environ.get("PNLM_MUTATIONS", 50))
MAX_GROWTH_BYTES = 500_000_000
SMALL = photo(size=(12, 16))
EDGE_VALUES = b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\x08\0\0\0", b"9999"


def write_with_exif(name, **options):
    exif = Image.Exif()
    exif[274] = 6
    exif.get_ifd(34665)[37500] = b"\x01\0\x06\0\x02\0\x08\0\0\0\x30\0\0\0" + bytes(12)
    Image.fromarray(SMALL).save(name, exif=exif, xmp=b'<a hdrgm:Version="1"/>', **options)


def write_pyramid(name):
    with tifffile.TiffWriter(name, bigtiff=True) as tiff:
        tiff.write(SMALL, subifds=1, compression="lzw")
        tiff.write(SMALL[::2, ::2], subfiletype=1)


def stack(name, **options):
    tifffile.imwrite(name, np.stack([SMALL[..., 0]] * 2), **options)


WRITERS = {
    "a.png": write_with_exif,
    "a.jpg": lambda name: write_with_exif(name, progressive=True),
    "a.webp": write_with_exif,
    "a.bmp": lambda name: Image.fromarray(SMALL).save(name),
    "a.ppm": lambda name: Image.fromarray(SMALL).save(name),
    "a.npy": lambda name: np.save(name, SMALL),
    "a.y4m": lambda name: Path(name).write_bytes(
        b"YUV4MPEG2 W4 H4 C420p10\n" + 2 * (b"FRAME\n" + bytes(48))
    ),
    "ome.tif": lambda name: stack(name, ome=True),
    "imagej.tif": lambda name: stack(name, imagej=True, truncate=True),
    "pyramid.tif": write_pyramid,
}


def peak_memory():
    """Return the most bytes that this process has had in memory so far."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def mutate(data, random):
    """Return a copy with one to three faults: a random byte, an extreme value or a deletion."""
    data = bytearray(data)
    for _ in range(random.integers(1, 4)):
        position, kind = random.integers(len(data)), random.integers(8)
        if kind < 4:
            data[position] = random.integers(256)
        elif kind < 7:
            data[position : position + 4] = EDGE_VALUES[random.integers(len(EDGE_VALUES))]
        else:
            del data[position + 1 : position + 1 + random.integers(400)]
    return data


@pytest.mark.parametrize("name", [*WRITERS, "a.jxl"])
def test_mutations(cli, name):
    if name in WRITERS:
        WRITERS[name](name)
    else:
        write_with_exif("a.png")
        cli("denoise", "a.png", name, "--strength", 0)
    good, random = Path(name).read_bytes(), np.random.default_rng(0)
    peak = peak_memory()
    for number in range(MUTATIONS):
        Path("bad").write_bytes(mutate(good, random))
        target = ("out", "out.tif", "out.jpg")[number % 3]
        result = cli(
            "denoise", "bad", target, "--strength", 0, "-q", "--max-pixels", 10**5, code=None
        )
        assert result.code == 0 or (result.code, len(result.lines)) == (1, 1)
        assert not list(Path().glob(".pnlm-*"))
    assert peak_memory() - peak < MAX_GROWTH_BYTES
