"""Test that no file is misread, and that nothing is lost without a warning."""

import io
import os
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from scenes import noisy, photo, rms, scene
from systems import not_on_windows

from pnlm_cli.formats.metadata import ifd, tags
from pnlm_cli.formats.tiff import tiff_writer

GREY = photo(None)
OWN_UUID = "urn:uuid:00000000-0000-4000-8000-000000000001"


def write_ome(name, planes, references, sizes='SizeZ="2" SizeC="1" SizeT="1"'):
    xml = (
        f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
        f'UUID="{OWN_UUID}">'
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="80" '
        f'SizeY="64" {sizes}><Channel ID="Channel:0:0" SamplesPerPixel="1"/>'
        f"{references}</Pixels></Image></OME>"
    )
    tifffile.imwrite(name, planes, description=xml, metadata=None, photometric="minisblack")


def reference(z, page, name, uuid=OWN_UUID):
    file = f'<UUID FileName="{name}">{uuid}</UUID>'
    return f'<TiffData FirstZ="{z}" IFD="{page}" PlaneCount="1">{file}</TiffData>'


def encode(pixels, kind, **options):
    Image.fromarray(pixels).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def chunk(kind, body):
    return len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)


def test_ome_refers_to_its_own_pixels_in_the_stated_order(cli):
    write_ome(
        "in.ome.tif",
        np.stack([GREY, GREY // 2]),
        reference(1, 0, "in.ome.tif") + reference(0, 1, "in.ome.tif"),
    )
    cli("denoise", "in.ome.tif", "out.ome.tif", "--strength", 0)
    assert "in.ome.tif" not in tifffile.tiffcomment("out.ome.tif")
    cli("denoise", "in.ome.tif", "out.npy", "--strength", 0)
    for out in np.load("out.npy"), tifffile.imread("out.ome.tif"):
        assert (out == [GREY // 2, GREY]).all()


def test_one_file_of_a_set_never_points_at_noisy_ones(cli):
    write_ome(
        "a.ome.tif",
        GREY,
        reference(0, 0, "a.ome.tif") + reference(1, 0, "b.ome.tif", OWN_UUID + "2"),
    )
    assert "set of files" in cli("denoise", "a.ome.tif", "out.ome.tif").err
    assert "b.ome.tif" not in tifffile.tiffcomment("out.ome.tif")


def test_declared_planes_are_limited(cli):
    write_ome("in.tif", GREY, '<TiffData PlaneCount="1"/>', 'SizeZ="90000" SizeC="1" SizeT="90000"')
    assert "over the limit" in cli("denoise", "in.tif", "out.tif", code=1).err


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_lookup_table_stays_a_table(cli, dtype):
    table = np.zeros((3, 256 ** np.dtype(dtype).itemsize), "u2")
    table[1] = np.linspace(0, 65535, table.shape[1])
    tifffile.imwrite("in.tif", GREY.astype(dtype), photometric="palette", colormap=table)
    cli("denoise", "in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as out:
        assert (out.pages[0].colormap == table).all() and rms(out.asarray(), scene()) < 8
    assert "lookup table" in cli("denoise", "in.tif", "out.png").err


@pytest.mark.parametrize(("dtype", "missing"), [("u1", 100), ("i2", -9999), ("f4", -3.4e38)])
def test_no_data_is_masked(cli, dtype, missing):
    image = GREY.astype(dtype)
    image[20:30, 5:40] = missing
    tifffile.imwrite("in.tif", image, extratags=[(tags.GDAL_NODATA, "s", 0, str(missing), True)])
    cli("denoise", "in.tif", "out.tif", "--sigma", 20)
    out, holes = tifffile.imread("out.tif"), image == image[20, 5]
    assert ((out == image[20, 5]) == holes).all() and rms(out[~holes], scene()[~holes]) < 9


def test_extra_samples_mean_what_they_say(cli):
    image = photo(5)
    tifffile.imwrite("in.tif", image, photometric="rgb", extrasamples=[0, 2])
    cli("denoise", "in.tif", "out.tif", "--sigma", 20)
    out = tifffile.imread("out.tif")
    assert (out[..., 4] == image[..., 4]).all() and rms(out[..., 3], scene(channels=5)[..., 3]) < 9


@pytest.mark.parametrize("limit", [40_000, 25_000], ids=["directories", "single-ifd"])
def test_a_large_imagej_stack_stays_classic(cli, monkeypatch, limit):
    monkeypatch.setattr(tiff_writer, "CLASSIC_MAX_BYTES", limit)
    monkeypatch.setattr(tiff_writer, "RESERVED_TAG_BYTES", 0)
    stack = np.stack([GREY + z for z in range(5)])
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    cli("denoise", "in.tif", "out.tif", "--strength", 0)
    with tifffile.TiffFile("out.tif") as out:
        assert not out.is_bigtiff and (out.asarray() == stack).all()


def test_a_makers_note_moves_with_its_offsets(cli):
    def exif(origin):
        note = struct.pack("<HHHII4x", 1, 6, ifd.ASCII, 8, origin + 18) + b"LENS 50\0"
        return ifd.build_exif(
            {tags.EXIF: {tags.MAKER_NOTE: ifd.bytes_tag(ifd.UNDEFINED, note)}}, "<"
        )

    block = exif(exif(0).index(b"LENS") - 18)
    Path("in.jpg").write_bytes(encode(photo(), "JPEG", exif=b"Exif\0\0" + block))
    assert "warning" not in cli("denoise", "in.jpg", "out.tif", "--strength", 0).err
    out = Path("out.tif").read_bytes()
    (offset,) = struct.unpack_from("<I", out, out.index(b"LENS") - 8)
    assert out[offset : offset + 7] == b"LENS 50"


@pytest.mark.parametrize(("code", "named"), [(37724, "layers"), (33560, "Olympus")])
def test_blocks_that_cannot_be_copied_are_named(cli, code, named):
    tifffile.imwrite("in.tif", photo(), extratags=[(code, "I", 1, 8, True)])
    assert named in cli("denoise", "in.tif", "out.tif").err
    with tifffile.TiffFile("out.tif") as out:
        assert code not in out.pages[0].tags


def test_scanimages_header_stays(cli):
    header = struct.pack("<4I", 0x07030301, 4, 9, 3) + b"SI.a = 1\0{}\0"
    with open("in.tif", "wb") as file, tifffile.TiffWriter(file, bigtiff=True) as writer:
        writer.filehandle.write(header)
        writer.write(GREY, metadata=None)
    cli("denoise", "in.tif", "out.tif")
    assert Path("out.tif").read_bytes()[16:].startswith(header)


def test_a_motion_photo_keeps_its_video_or_drops_the_reference(cli):
    xmp, video = b'<r GCamera:MotionPhoto="1" dc:title="Kept"/>', b"\0\0\0\x18ftypmp42" * 9
    Path("in.jpg").write_bytes(encode(photo(), "JPEG", xmp=xmp) + video)
    cli("denoise", "in.jpg", "out.jpg", "--sigma", 9)
    assert Path("out.jpg").read_bytes().endswith(video) and Image.open("out.jpg").info["xmp"] == xmp
    assert "after the image's end" in cli("denoise", "in.jpg", "out.png").err
    assert Image.open("out.png").info["xmp"] == b'<r dc:title="Kept"/>'


def test_a_truncated_jpeg_scan_is_warned_of_but_a_grey_one_is_not(cli):
    data = encode(photo(size=(128, 128)), "JPEG")
    Path("cut.jpg").write_bytes(data[: len(data) // 2] + b"\xff\xd9")
    Path("grey.jpg").write_bytes(encode(np.full((64, 64, 3), 128, "u1"), "JPEG"))
    assert "damaged" in cli("denoise", "cut.jpg", "out.jpg").err
    assert "damaged" not in cli("denoise", "grey.jpg", "out.jpg").err


def test_png_damage_trailers_and_limits(cli):
    data = encode(GREY, "PNG")
    head, rest = data[:33], data[33:]
    Path("bad.png").write_bytes(head + chunk(b"tEXt", b"a\0b")[:-4] + bytes(4) + rest + b"more")
    said = cli("denoise", "bad.png", "out.png").err
    assert "bad checksum" in said and "4 bytes after" in said
    Path("two.png").write_bytes(data * 2)
    assert "several" in cli("denoise", "two.png", "out.png", code=1).err
    bomb = chunk(b"zTXt", b"a\0\0" + zlib.compress(bytes(40 << 20), 1))
    Path("big.png").write_bytes(head + 3 * bomb + rest)
    assert "over 64 MB" in cli("denoise", "big.png", "out.bmp").err


@pytest.mark.parametrize("damage", ["next page", "byte count", "value"])
def test_small_tiff_damage_is_a_warning(cli, damage):
    tifffile.imwrite("in.tif", GREY, software="some long name")
    with tifffile.TiffFile("in.tif") as tiff:
        page = tiff.pages[0]
        at = {
            "next page": page.offset + 2 + 12 * len(page.tags),
            "byte count": page.tags[tags.STRIP_BYTE_COUNTS].offset + 8,
            "value": page.tags["Software"].offset + 8,
        }[damage]
    with open("in.tif", "r+b") as file:
        file.seek(at)
        file.write(struct.pack("<I", 60000))
    assert "warning" in cli("denoise", "in.tif", "out.tif", "--strength", 0).err
    assert (tifffile.imread("out.tif") == GREY).all()


def test_pages_in_a_loop_are_refused(cli):
    tifffile.imwrite("in.tif", GREY, metadata=None)
    data = bytearray(Path("in.tif").read_bytes())
    first, count = struct.unpack_from("<IH", data, 4)
    struct.pack_into("<I", data, first + 2 + 12 * count, first)
    Path("in.tif").write_bytes(data)
    assert "loop" in cli("denoise", "in.tif", "out.tif", code=1).err


def test_zarr_axes_coordinates_and_stale_metadata(cli):
    group, bands = zarr.open_group("in.zarr", mode="w"), photo(6)
    latitude = group.create_array("where", data=scene())
    zarr.consolidate_metadata("in.zarr")
    group.create_array(
        "image", data=bands, dimension_names=["y", "x", "band"], attributes={"coordinates": "where"}
    )
    cli("denoise", "in.zarr", "out.zarr", "--sigma", 20, "--dtype", "float32")
    out = zarr.open_group("out.zarr", mode="r")
    assert (out["where"][:] == latitude[:]).all()
    assert out["image"].dtype == "f4" and rms(out["image"][:], scene(channels=6)) < 8


def test_zarr_pyramid_levels_are_measured_and_every_chunk_is_kept(cli):
    pyramid = {"multiscales": [{"axes": ["y", "x"], "datasets": [{"path": "0"}, {"path": "1"}]}]}
    group = zarr.create_group("in.zarr", zarr_format=2, attributes=pyramid)
    whole = {"fill_value": None, "chunks": (32, 40), "config": {"write_empty_chunks": True}}
    group.create_array("0", data=np.zeros((128, 160)), **whole)
    group.create_array("1", data=noisy(scene(), 3))
    cli("denoise", "in.zarr", "out.zarr", "--sigma", 60)
    assert len(list(Path("out.zarr/0").glob("[0-9]*"))) == 16
    assert (
        rms(zarr.open_array("out.zarr/1")[:], scene()) < 2.8
    )  # The input has 3; σ 60 leaves over 10.


@not_on_windows("control characters in names")
def test_batch_replaces_no_input_through_a_link_and_prints_names_as_text(cli):
    os.mkdir("in")
    os.mkdir("out")
    Path("in/a\x1b\n.png").write_bytes(data := encode(GREY, "PNG"))
    assert cli("batch", "in", "new", "--dry-run").out == "in/a\\x1b\\n.png -> new/a\\x1b\\n.png\n"
    os.symlink("../in/a\x1b\n.png", "out/a\x1b\n.png")
    cli("batch", "in", "out", "--overwrite", code=1)
    assert Path("in/a\x1b\n.png").read_bytes() == data


def test_a_batch_that_reads_nothing_says_what_there_was(cli):
    os.mkdir("in")
    Path("in/a.dm4").write_bytes(bytes(99))
    (line,) = cli("batch", "in", "out", "-q").lines
    assert "warning" in line and "1 .dm4" in line


@pytest.mark.skipif(
    os.name != "posix" or os.geteuid() != 0, reason="only root can give a file away"
)
def test_a_replaced_file_keeps_its_owner(cli):
    Path("in.png").write_bytes(encode(GREY, "PNG"))
    os.chown("in.png", 1234, 4321)
    cli("denoise", "in.png", "in.png", "--overwrite")
    assert (os.stat("in.png").st_uid, os.stat("in.png").st_gid) == (1234, 4321)
