"""A raw file's levels, corrections, crop and EXIF are still true after denoising."""

import io
import struct
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import vendors
from PIL import Image

from pnlm_cli.formats.metadata import ifd, maker_notes, tags
from pnlm_cli.formats.raw import dng, raw_containers, raw_levels
from pnlm_cli.formats.raw.raw_containers import text_tag

HEIGHT, WIDTH, BLACK, WHITE = 64, 80, 256, 4095
LIST_1, LIST_2, LIST_3 = 51008, 51009, 51022
DATE, LENS = 36867, 42036
RGGB = np.array([[0, 1], [1, 2]])
NEUTRAL = np.array([0.5, 1, 0.625])
SETTINGS = {DATE: text_tag(b"2021:02:03 04:05:06"), LENS: text_tag(b"35mm F2")}
POSITION = {1: text_tag(b"S"), 2: ifd.tag(ifd.RATIONAL, 33, 1, 52, 1, 0, 1)}


def wall(level=0.2, noise=0, shape=(HEIGHT, WIDTH)):
    """Return the signal above black of a grey wall behind RGGB filters."""
    signal = np.tile(NEUTRAL[RGGB], (shape[0] // 2, shape[1] // 2)) * level * (WHITE - BLACK)
    return signal + np.random.default_rng(0).normal(0, noise, shape)


def ratios(*values):
    return dng.rational_tag(ifd.SIGNED_RATIONAL, values)


def longs(*values):
    return ifd.tag(ifd.LONG, *values)


def write_dng(samples, more=None, name="in.dng", order="<"):
    directory = {
        dng.DNG_VERSION: ifd.tag(ifd.BYTE, 1, 4, 0, 0),
        dng.UNIQUE_CAMERA_MODEL: text_tag(b"Test camera"),
        dng.CFA_REPEAT_PATTERN_DIM: ifd.tag(ifd.SHORT, 2, 2),
        dng.CFA_PATTERN: ifd.tag(ifd.BYTE, *RGGB.ravel()),
        dng.BLACK_LEVEL: longs(BLACK),
        dng.WHITE_LEVEL: longs(WHITE),
        dng.COLOUR_MATRIX: ratios(*dng.XYZ_TO_SRGB.ravel()),
        dng.AS_SHOT_NEUTRAL: dng.rational_tag(ifd.RATIONAL, NEUTRAL),
    }
    values = samples if samples.dtype == "f4" else np.rint(samples).astype("u2")
    with open(name, "wb") as file:
        dng.write(file, order, directory | (more or {}), values[..., None], is_mosaic=True)
    return values


def opcodes(*pairs):
    parts = [struct.pack(">I8xI", code, len(data)) + data for code, data in pairs]
    return ifd.bytes_tag(ifd.UNDEFINED, struct.pack(">I", len(parts)) + b"".join(parts))


def area(top=0, left=0, plane=0, planes=1, pitch=1):
    return struct.pack(">8I", top, left, HEIGHT, WIDTH, plane, planes, pitch, pitch)


def per_line(code, values):
    return code, area() + struct.pack(">I", len(values)) + np.asarray(values, ">f4").tobytes()


def gain_map(selection, gains):
    rows, columns, planes = gains.shape
    header = struct.pack(">2I4dI", rows, columns, 1 / (rows - 1), 1 / (columns - 1), 0, 0, planes)
    return 9, selection + header + gains.astype(">f4").tobytes()


def denoise(cli, *flags, source="in.dng"):
    cli("denoise", source, "out.dng", "--sigma", 12, *flags)
    return tifffile.imread("out.dng").astype(float)


def develop(cli, source="in.dng"):
    """Return the development without denoising, in 8-bit levels."""
    cli("denoise", source, "out.tif", "--strength", 0)
    return tifffile.imread("out.tif") / 257


def is_even_grey(picture, level=0.2):
    """Return whether a picture shows the wall. sRGB encodes 0.2 as 123.6 and 0.4 as 169.6."""
    return abs(picture - {0.2: 123.6, 0.4: 169.6}[level])[2:-2, 2:-2].max() < 1.5


def first_ifd(name):
    return ifd.parse_exif(Path(name).read_bytes())


@pytest.mark.parametrize(("black", "white", "order"), [(0, 1, "<"), (2000, 60000, ">")])
def test_floating_point_samples_keep_their_scale(cli, black, white, order):
    scale = (white - black) / (WHITE - BLACK)
    levels = {dng.BLACK_LEVEL: longs(black), dng.WHITE_LEVEL: longs(white)}
    clean = black + scale * wall()
    noisy = (black + scale * wall(noise=12)).astype("f4")
    noisy[:8, :8] = 4 * white
    write_dng(noisy, levels, order=order)
    cli("denoise", "in.dng", "out.dng", "--sigma", 12 * scale)
    result = tifffile.imread("out.dng")
    assert result.dtype == "f4" and result[2, 2] == pytest.approx(4 * white, rel=0.01)
    assert np.sqrt(np.mean((result - clean)[16:] ** 2)) < 4 * scale
    assert ifd.get_int(first_ifd("out.dng"), dng.WHITE_LEVEL) == white
    assert abs(develop(cli, "out.dng")[16:].mean() - 123.6) < 1
    assert "float32" in cli("denoise", "in.dng", "out.tif", "--dtype", "uint16", code=1).err


def test_compressed_half_floats_in_a_sub_ifd_are_read(cli):
    samples = (BLACK + wall(noise=12)).astype("f2")
    vendors.write_dng("in.dng", samples.astype("f4"), has_preview=True)
    with tifffile.TiffFile("in.dng") as tiff:
        camera, sensor = (
            [tag.astuple() for tag in page.tags if tag.code > 30000]
            for page in (tiff.pages[0], tiff.pages[0].pages[0])
        )
    with tifffile.TiffWriter("in.dng") as tiff:
        tiff.write(np.zeros((8, 8, 3), "u1"), extratags=camera, subfiletype=1, subifds=1)
        coding = {"compression": 8, "predictor": 3, "tile": (32, 32)}
        tiff.write(samples, photometric="cfa", extratags=sensor, **coding)
    with tifffile.TiffFile("in.dng", mode="r+") as tiff:  # LibRaw reads these only as LONG.
        counts = tiff.pages[0].pages[0].tags["TileByteCounts"]
        counts.overwrite(counts.value, dtype=ifd.LONG)
    assert (denoise(cli, "--strength", 0) == samples).all()


ROWS = np.random.default_rng(1).integers(-20, 20, HEIGHT)[:, None]
COLUMNS = np.random.default_rng(2).integers(-20, 20, WIDTH)
CELL = np.random.default_rng(3).integers(-20, 20, (4, 8))
# Each entry has the tags, and the offset and the gain that they describe.
STRIPES = {
    "deltas": (
        {dng.BLACK_LEVEL_DELTA_V: ratios(*ROWS.ravel()), dng.BLACK_LEVEL_DELTA_H: ratios(*COLUMNS)},
        ROWS + COLUMNS,
        1,
    ),
    "pattern": (
        {
            dng.BLACK_LEVEL_REPEAT_DIM: ifd.tag(ifd.SHORT, *CELL.shape),
            dng.BLACK_LEVEL: longs(*BLACK + CELL.ravel()),
        },
        np.tile(CELL, (HEIGHT // 4, WIDTH // 8)),
        1,
    ),
    "stage 1": ({LIST_1: opcodes(per_line(11, -COLUMNS / 65535))}, COLUMNS, 1),
    "stage 2": (
        {LIST_2: opcodes(per_line(10, -ROWS / (WHITE - BLACK)), per_line(13, 1 + COLUMNS / 500))},
        ROWS,
        1 / (1 + COLUMNS / 500),
    ),
}


@pytest.mark.parametrize("kind", STRIPES)
def test_stripes_that_the_tags_cancel_survive_denoising(cli, kind):
    more, offset, gain = STRIPES[kind]
    clean = write_dng(BLACK + offset + gain * wall(), more)
    assert is_even_grey(develop(cli))
    noisy = BLACK + offset + gain * wall(noise=12)
    noisy[48:, 60:] = WHITE
    noisy = write_dng(noisy, more)
    assert (denoise(cli, "--strength", 0) == noisy).all()
    result = denoise(cli)
    assert (result - clean)[:40].std() < 3 and (result[48:, 60:] >= WHITE).all()


@pytest.mark.parametrize("mark", [0, 65535, 1024, "list"])
def test_bad_pixels_stay_marked_and_do_not_spread(cli, mark):
    samples = np.pad(np.rint(BLACK + wall(noise=12)), ((4, 0), (6, 0)), constant_values=BLACK)
    bad = np.zeros(samples.shape, bool)
    bad[11, 20] = bad[30, 41] = True
    bad[20:50, 60:63] = True
    if mark == "list":
        opcode = 5, struct.pack(">13I", 0, 3, 1, 11, 20, 30, 41, 900, 900, 20, 60, 50, 63)
        samples[bad] = 700
    else:  # The wall's green is 1024, so many good samples are close to that mark.
        opcode = 4, struct.pack(">2I", mark, 0)
        samples[bad] = mark
        bad = samples == mark
    write_dng(samples, {LIST_1: opcodes(opcode), dng.ACTIVE_AREA: longs(4, 6, *samples.shape)})
    result = denoise(cli)
    assert (result[bad] == samples[bad]).all() and mark not in result[~bad].tolist()
    assert abs(result[4:, 6:] - BLACK - wall())[~bad[4:, 6:]].max() < 15
    assert is_even_grey(develop(cli, "out.dng"))


@pytest.mark.parametrize("has_marks", [False, True])
def test_a_linearisation_table_is_applied_once(cli, has_marks):
    table = np.maximum(4 * np.arange(1024), 8)
    codes = (BLACK + wall(noise=12)) / 4
    more = {dng.LINEARISATION_TABLE: ifd.tag(ifd.SHORT, *table)}
    if has_marks:
        codes[9, 9] = 1
        more[LIST_1] = opcodes((4, struct.pack(">2I", 1, 0)))
    write_dng(codes, more)
    result = denoise(cli)
    assert (dng.LINEARISATION_TABLE in first_ifd("out.dng")) == has_marks
    assert np.argwhere(result == 1).tolist() == [[9, 9]] * has_marks
    assert is_even_grey(develop(cli, "out.dng"))


def shading_corrections():
    """Return, by name, the tags of a correction and the (height, width) gain that it applies."""
    y, x = (np.mgrid[:HEIGHT, :WIDTH] + 0.5) / np.reshape([HEIGHT, WIDTH], (2, 1, 1))
    corners = np.array([[1, 2], [1.5, 2.5]])[..., None]
    ramp, tints = 1 + y / 2 + x, np.array([1, 1.2, 1.5])
    tinted = ramp * np.tile(tints[RGGB], (HEIGHT // 2, WIDTH // 2))
    phases = [gain_map(area(*at, pitch=2), corners * tints[c]) for at, c in np.ndenumerate(RGGB)]
    squared = ((y - 0.5) * HEIGHT) ** 2 + ((x - 0.25) * WIDTH) ** 2
    squared /= (0.5 * HEIGHT) ** 2 + (0.75 * WIDTH) ** 2
    vignette = opcodes((3, struct.pack(">7d", 0.8, 0.3, 0, 0, 0, 0.25, 0.5)))
    return {
        "phases": ({LIST_2: opcodes(*phases)}, tinted),
        "planes": ({LIST_3: opcodes(gain_map(area(planes=3), corners * tints))}, tinted),
        "vignette": ({LIST_3: vignette}, 1 + 0.8 * squared + 0.3 * squared**2),
        "polynomial": ({LIST_2: opcodes((8, area() + struct.pack(">I2d", 1, 0, 2)))}, 2),
    }


@pytest.mark.parametrize("kind", shading_corrections())
def test_development_corrects_shading_within_the_active_area(cli, kind):
    more, gain = shading_corrections()[kind]
    samples = np.pad(BLACK + wall(0.4) / gain, ((3, 1), (5, 3)))
    write_dng(samples, more | {dng.ACTIVE_AREA: longs(3, 5, HEIGHT + 3, WIDTH + 5)})
    picture = develop(cli)
    assert picture.shape == (HEIGHT, WIDTH, 3) and is_even_grey(picture, 0.4)


def test_corrections_that_are_not_applied_are_named(cli):
    more = {LIST_3: opcodes((1, bytes(68)), (99, b"")), LIST_2: opcodes((9, bytes(40)))}
    write_dng(BLACK + wall(), more)
    said = cli("denoise", "in.dng", "out.png", "--strength", 0).err
    assert all(words in said for words in ("WarpRectilinear", "99", ".dng", "List2 is damaged"))
    assert "Warp" not in cli("denoise", "in.dng", "out.dng", "--strength", 0).err
    assert ifd.get_bytes(first_ifd("out.dng"), LIST_3) == more[LIST_3].values.tobytes()


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_default_crop_counts_from_the_active_area_in_every_orientation(cli, orientation):
    top, left = orientation, 2 * (orientation % 3)
    signal = wall()
    signal[20:, 30:] *= 2
    samples = np.pad(BLACK + signal, ((top, 2), (left, 2)))
    more = {
        tags.ORIENTATION: ifd.tag(ifd.SHORT, orientation),
        dng.ACTIVE_AREA: longs(top, left, top + HEIGHT, left + WIDTH),
    }
    write_dng(samples, more)
    whole = develop(cli)
    crop = {dng.DEFAULT_CROP_ORIGIN: ratios(7, 3), dng.DEFAULT_CROP_SIZE: longs(60, 41)}
    write_dng(samples, more | crop)
    assert whole.shape[:2] == (HEIGHT, WIDTH) and np.array_equal(develop(cli), whole[3:44, 7:67])
    assert ifd.get_int(first_ifd("out.tif"), tags.ORIENTATION) == orientation


def test_the_users_crop_and_the_default_scale_follow_the_default_crop(cli):
    more = {
        dng.DEFAULT_CROP_SIZE: longs(60, 40),
        dng.DEFAULT_USER_CROP: ratios(0.25, 0, 0.75, 0.5),
        dng.DEFAULT_SCALE: ratios(2, 1),
    }
    write_dng(BLACK + wall(), more)
    assert develop(cli).shape == (20, 60, 3)


def test_a_mosaic_that_libraw_cannot_develop_is_refused(cli):
    vendors.write_dng("in.dng", np.full((60, 60), 900, "u2"), vendors.X_TRANS)
    said = cli("denoise", "in.dng", "out.png", "--strength", 0, code=1).err
    assert "in.dng: LibRaw cannot develop its 60 × 60" in said and not Path("out.png").exists()


def test_a_sensor_that_clips_early_gets_white_highlights(cli, monkeypatch):
    samples = BLACK + wall(noise=12)
    samples[:, 40:] = 3300
    samples[5, 5] = WHITE
    write_dng(samples)
    monkeypatch.setattr(dng, "read_main_ifd", lambda file: (ifd.Variant(), {}))
    assert "clip at 3300" in cli("denoise", "in.dng", "out.dng", "--sigma", 12).err
    assert ifd.get_int(first_ifd("out.dng"), dng.WHITE_LEVEL) == 3300
    assert tifffile.imread("out.dng")[:, 40:].min() >= 3300
    assert develop(cli)[:, 50:].min() > 254


@pytest.mark.parametrize(("stated", "expected"), [(3500, 3500), (3827, WHITE), (300, WHITE)])
def test_a_makers_saturation_level_is_used_if_it_is_credible(stated, expected):
    raw = SimpleNamespace(white_level=WHITE, camera_white_level_per_channel=[stated] * 4)
    levels = raw_levels.Levels(np.full((1, 1, 1), BLACK), np.array([WHITE]))
    bright = (BLACK + wall(0.7, noise=20)).astype("u2")
    assert raw_levels.lower_white_to_saturation(levels, raw, bright, RGGB, []).white == expected


def exif_block(order="<", more=None):
    first = {tags.MAKE: text_tag(b"Maker"), tags.EXIF: SETTINGS | (more or {}), tags.GPS: POSITION}
    return ifd.build_exif(first, order)


def preview():
    Image.new("RGB", (16, 16)).save(file := io.BytesIO(), "JPEG", exif=b"Exif\0\0" + exif_block())
    return file.getvalue()


def box(kind, *parts):
    return struct.pack(">I", 8 + len(b"".join(parts))) + kind + b"".join(parts)


def cr3_header(side):
    blocks = {b"CMT1": {tags.MAKE: text_tag(b"Maker")}, b"CMT2": SETTINGS, b"CMT4": POSITION}
    boxes = (box(kind, ifd.build_exif(directory, "<")) for kind, directory in blocks.items())
    track = box(b"stsd", bytes(8), box(b"CRAW", bytes(82), box(b"CMP1", bytes(8), side * 2)))
    for parent in b"stbl", b"minf", b"mdia", b"trak":
        track = box(parent, track)
    metadata = box(b"uuid", bytes.fromhex("85c0b687820f11e08111f4ce462b6a48"), *boxes)
    return box(b"ftyp", b"crx ", bytes(20)) + box(b"moov", metadata, track)


def headers(side):
    """Return the header of each kind of container, for a square sensor."""
    jpeg, short = preview(), ifd.tag(ifd.SHORT, side)
    sizes = {tags.IMAGE_WIDTH: short, tags.IMAGE_LENGTH: short}
    rw2 = {
        2: short,
        3: short,
        46: ifd.bytes_tag(ifd.UNDEFINED, jpeg),
        tags.EXIF: {DATE: SETTINGS[DATE]},
    }
    raf = struct.pack(">3I", 108, len(jpeg), 96) + struct.pack(">I4H", 1, 0x100, 4, side, side)
    mrw = struct.pack(">4sI8x2H", b"\0PRD", 12, side, side)
    mrw += struct.pack(">4sI", b"\0TTW", len(exif_block(">"))) + exif_block(">")
    cr2 = ifd.parse_exif(exif_block())
    cr2 |= {tags.COMPRESSION: ifd.tag(ifd.SHORT, 6), tags.STRIP_OFFSETS: longs(512)}
    frame = struct.pack(">5HB2HB", 0xFFD8, 0xFFC4, 2, 0xFFC3, 8, 14, side, side // 2, 2)
    return {
        "cr2": ifd.build_exif(cr2, "<").ljust(512, b"\0") + frame,
        "cr3": cr3_header(struct.pack(">I", side)),
        "rw2": b"IIU\0" + ifd.build_exif(rw2, "<")[4:],
        "orf": b"MMOR" + ifd.build_exif(ifd.parse_exif(exif_block()) | sizes, ">")[4:],
        "raf": b"FUJIFILMCCD-RAW ".ljust(84, b"\0") + raf + jpeg,
        "mrw": b"\0MRM" + struct.pack(">I", len(mrw)) + mrw,
    }


def has_the_exif(directory):
    found = (ifd.get_text(directory[tags.EXIF], code) for code in (DATE, LENS))
    position = ifd.get_numbers(directory[tags.GPS], 2).tolist()
    return [*found, position] == ["2021:02:03 04:05:06", "35mm F2", [33, 52, 0]]


@pytest.mark.parametrize("extension", headers(100))
def test_each_container_gives_its_exif_and_its_size(cli, extension):
    header = headers(100)[extension]
    assert has_the_exif(raw_containers.read(io.BytesIO(header)).directory)
    for length in range(0, len(header), 7):
        raw_containers.read(io.BytesIO(header[:length]))
    Path(f"in.{extension}").write_bytes(headers(65000)[extension])
    assert "65000 × 65000" in cli("denoise", f"in.{extension}", "out.dng", code=1).err


def test_a_crw_gives_its_camera_and_date_and_names_the_rest():
    def heap(*records):
        data, table = b"", struct.pack("<H", len(records))
        for kind, value in records:
            data, table = data + value, table + struct.pack("<HII", kind, len(value), len(data))
        return data + table + struct.pack("<I", len(data))

    inner = heap((0x080A, b"Canon\0PowerShot\0"), (0x180E, struct.pack("<3I", 86400 * 365, 0, 0)))
    found = raw_containers.read(io.BytesIO(b"II\x0e\0\0\0HEAPCCDR" + heap((0x300A, inner))))
    assert ifd.get_text(found.directory, tags.MODEL) == "PowerShot" and found.issues.dropped
    assert ifd.get_text(found.directory[tags.EXIF], DATE) == "1971:01:01 00:00:00"


def test_an_rw2_keeps_its_exif_and_loses_its_dead_pixels(cli):
    samples = np.rint(BLACK + wall(noise=12)).astype("<u2")
    samples[20, 20] = 0
    values = {2: WIDTH, 3: HEIGHT, 9: 1, 10: 12}
    first = {code: ifd.tag(ifd.SHORT, value) for code, value in values.items()} | {
        1: ifd.bytes_tag(ifd.UNDEFINED, b"0310"),
        46: ifd.bytes_tag(ifd.UNDEFINED, preview()),
        tags.MAKE: text_tag(b"Panasonic"),
        tags.MODEL: text_tag(b"DMC-TEST"),
        tags.STRIP_OFFSETS: longs(4096),
        tags.EXIF: {DATE: SETTINGS[DATE]},
    }
    header = b"IIU\0" + ifd.build_exif(first, "<")[4:]
    Path("in.rw2").write_bytes(header.ljust(4096, b"\0") + (samples << 4).tobytes())
    assert denoise(cli, source="in.rw2").min() > BLACK
    develop(cli, "in.rw2")
    assert has_the_exif(first_ifd("out.dng")) and has_the_exif(first_ifd("out.tif"))


def test_a_jpeg_drops_only_a_makers_note_that_is_too_large(cli):
    note = {tags.MAKER_NOTE: ifd.bytes_tag(ifd.UNDEFINED, b"Apple iOS" + bytes(70000))}
    write_dng(BLACK + wall(), ifd.parse_exif(exif_block(more=note)))
    assert "maker's note" in cli("denoise", "in.dng", "out.jpg", "--strength", 0).err
    with Image.open("out.jpg") as picture:
        assert has_the_exif(ifd.parse_exif(picture.info["exif"][6:]))


def test_canons_footer_and_olympuss_nested_ifds_move_with_the_note():
    def canon(at):
        return struct.pack("<HHHII4x8s4sI", 1, 6, ifd.ASCII, 8, at + 18, b"EOS", b"II*\0", at)

    def olympus(at):
        inner = struct.pack("<HHHII4x8s", 1, 0x203, ifd.ASCII, 8, at + 44, b"ZUIKO")
        return struct.pack("<8sHHHII4x", b"OLYMP\0\2", 1, 0x2010, ifd.IFD, 1, at + 26) + inner

    for note in canon, olympus:
        assert maker_notes.relocate(note(8), "<", 8, 5000) == note(5000)


@pytest.mark.parametrize("side", [65000, 2**16 + 64, 2**31])
def test_an_absurd_size_gets_the_pixel_limit(cli, side):
    vendors.write_dng("in.dng", vendors.mosaic()[1], has_preview=True)
    with tifffile.TiffFile("in.dng", mode="r+") as tiff:
        page = tiff.pages[0].pages[0]
        for name in "ImageWidth", "ImageLength":
            page.tags[name].overwrite(side, dtype=ifd.LONG)
    assert "--max-pixels" in cli("denoise", "in.dng", "out.dng", code=1).err
