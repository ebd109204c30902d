"""Test what an OME-TIFF keeps of a CZI, LIF or ND2 file. Every result must match OME's schema."""

import functools
import importlib.metadata
import struct
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from lxml import etree
from microscope_files import MICROMETRE, write_czi, write_lif, write_nd2

TIME_LOOP, POSITION_LOOP, Z_LOOP = 1, 2, 4


@functools.cache
def schema():
    """Return the schema from ome-types, without its import of a schema on the web."""
    path = importlib.metadata.distribution("ome-types").locate_file("ome_types/ome-2016-06.xsd")
    tree = etree.parse(str(path))
    etree.strip_elements(tree, "{*}import")
    return etree.XMLSchema(tree)


@pytest.fixture
def convert(cli):
    """Converts the only input, and returns its pixels, its messages and a way to read its XML."""

    def call(*flags):
        (source,) = Path().glob("in.*")
        result = cli("denoise", source, "out.ome.tif", "--strength", 0, "--sigma", 1, *flags)
        with tifffile.TiffFile("out.ome.tif") as tiff:
            root = etree.fromstring(tiff.ome_metadata.encode())
            series = [each.asarray() for each in tiff.series]
        schema().assertValid(root)

        def values(element, attribute, kind=float):
            found = (each.get(attribute) for each in root.iter("{*}" + element))
            return [None if each is None else kind(each) for each in found]

        date = root.findtext(".//{*}AcquisitionDate")
        return SimpleNamespace(series=series, values=values, date=date, err=result.err)

    return call


def rgba(number):
    return int(number).to_bytes(4, "big", signed=True).hex()


def dimensions(xml, image=""):
    return f"<Information><Image>{image}<Dimensions>{xml}</Dimensions></Image></Information>"


@pytest.mark.parametrize(
    ("positions", "stamps", "times", "step"),
    [
        ("<List><Offsets>0 60 120</Offsets></List>", (), [0, 60, 120], 60),
        ("<List><Offsets>0 1 120</Offsets></List>", (), [0, 1, 120], None),
        ("<Interval><Start>0</Start><Increment>2.5</Increment></Interval>", (), [0, 2.5, 5], 2.5),
        ("", (900, 903, 906), [0, 3, 6], 3),
    ],
)
def test_czi_times(convert, positions, stamps, times, step):
    xml = dimensions(f"<T><Positions>{positions}</Positions></T>")
    write_czi([{"T": t} for t in range(3)], xml, time_stamps=stamps)
    out = convert()
    assert out.values("Plane", "DeltaT") == times
    assert out.values("Pixels", "TimeIncrement") == [step]


def test_czi_tiles_give_their_plane_a_time_and_a_position(convert):
    tags = [
        f"<AcquisitionTime>2020-01-02T03:04:{second}.5000000Z</AcquisitionTime>"
        f"<StageXPosition>+000{x}.0</StageXPosition><StageYPosition>-7</StageYPosition>"
        f"<FocusPosition>{z}</FocusPosition>"
        for second, x, z in [(10, 100, 0), (11, 112, 0), (12, 100, 2), (13, 112, 2)]
    ]
    date = "2020-01-02T05:04:00+02:00"
    xml = dimensions("", f"<AcquisitionDateAndTime>{date}</AcquisitionDateAndTime>")
    tiles = write_czi([{"Z": z, "X": x} for z in (0, 1) for x in (-12, 0)], xml, tags)
    out = convert()
    assert np.array_equal(out.series[0], np.concatenate([tiles[::2], tiles[1::2]], axis=2))
    assert out.date == date
    assert out.values("Plane", "DeltaT") == [10.5, 12.5]
    assert [out.values("Plane", f"Position{a}") for a in "XYZ"] == [[106] * 2, [-7] * 2, [0, 2]]


def test_czi_channels_and_objective(convert):
    xml = dimensions(
        '<Channels><Channel Name="unused"/>'
        '<Channel Name="a &lt;Pixels &amp; {β}"><Fluor>DAPI</Fluor><Color>#FF0000FF</Color>'
        "<ExcitationWavelength>353</ExcitationWavelength><ExposureTime>20000000</ExposureTime>"
        "<EmissionWavelength>465</EmissionWavelength></Channel>"
        '<Channel Name="b"><ExcitationWavelength>0</ExcitationWavelength>'
        "<DetectionWavelength><Ranges>600-650</Ranges></DetectionWavelength></Channel></Channels>"
    ) + (
        "<DisplaySetting><Channels><Channel/><Channel/><Channel><Color>#FF8000</Color>"
        "<DyeName>Cy3</DyeName></Channel></Channels></DisplaySetting>"
        "<Information><Instrument><Objectives><Objective Name='63\"'><LensNA>1.4</LensNA>"
        "<Immersion>Silicone</Immersion></Objective></Objectives></Instrument></Information>"
    )
    write_czi([{"C": 1}, {"C": 2}], xml)
    out = convert("--dtype", "float32")
    assert out.values("Channel", "Name", str) == ["a <Pixels & {β}", "b"]
    assert out.values("Channel", "Fluor", str) == ["DAPI", "Cy3"]
    assert out.values("Channel", "Color", rgba) == ["0000ffff", "ff8000ff"]
    assert out.values("Channel", "ExcitationWavelength") == [353, None]
    assert out.values("Channel", "EmissionWavelength") == [465, 625]
    assert out.values("Plane", "ExposureTime") == [0.02, None]
    assert out.values("Objective", "LensNA") == [1.4]
    assert out.values("Objective", "Immersion", str) == ["Other"]


@pytest.mark.parametrize(
    "indices",
    [
        [{"Z": z} for z in (2, 3, 4)],
        [{"Z": z} for z in (-1, 0, 1)],
        [{"T": t, "Z": 7, "C": 3} for t in (5, 10, 15)],
        [{"S": 2, "C": c} for c in (1, 3)],
    ],
)
def test_czi_ranges_may_start_anywhere(convert, indices):
    planes = write_czi(indices)
    assert np.array_equal(convert().series, [planes])


def test_czi_scenes_have_their_own_ranges_and_positions(convert):
    scenes = "".join(
        f'<Scene Index="{s}" Name="B{s}"><CenterPosition>{s}00,-5</CenterPosition></Scene>'
        for s in (1, 2)
    )
    scaling = '<Scaling><Items><Distance Id="Z"><Value>5e-7</Value></Distance></Items></Scaling>'
    indices = [{"S": s, "Z": z} for s, z in [(1, 0), (1, 2), (2, 3), (2, 4), (2, 9)]]
    planes = write_czi(indices, dimensions(f"<S><Scenes>{scenes}</Scenes></S>") + scaling)
    out = convert()
    assert np.array_equal(out.series[0], planes[:2]) and np.array_equal(out.series[1], planes[2:])
    assert out.values("Image", "Name", str) == ["in.czi scene 1 B1", "in.czi scene 2 B2"]
    assert out.values("Plane", "PositionX") == [100] * 2 + [200] * 3
    assert out.values("Pixels", "PhysicalSizeZ") == [1, None] and "unevenly spaced" in out.err


def test_czi_names_missing_planes_and_damaged_metadata(convert):
    planes = write_czi([{"T": 0, "Z": 0}, {"T": 0, "Z": 1}, {"T": 1, "Z": 0}], "<unclosed>")
    out = convert()
    assert np.array_equal(out.series[0].reshape(4, 8, 12), [*planes, 0 * planes[0]])
    assert "written as zeros" in out.err and "settings cannot be read" in out.err


def confocal(bands, active, lines, attributes=""):
    """Return a setting definition. `bands` has the dye and the range of each detector."""
    spectro = "".join(
        f'<MultiBand Channel="{i}" DyeName="{dye}" LeftWorld="{low}" RightWorld="{high}"/>'
        for i, (dye, low, high) in enumerate(bands, 1)
    )
    detectors = "".join(f'<Detector Channel="{i}" IsActive="{i in active:d}"/>' for i in (1, 2, 3))
    lasers = "".join(
        f'<LaserLineSetting LaserLine="{nm}" IntensityDev="{nm in lines:d}"/>'
        for nm in (405, 488, 552)
    )
    return (
        f"<ATLConfocalSettingDefinition {attributes}><Spectro>{spectro}</Spectro>"
        f"<DetectorList>{detectors}</DetectorList><AotfList><Aotf>{lasers}</Aotf></AotfList>"
        "</ATLConfocalSettingDefinition>"
    )


def hardware(xml):
    return f'<Attachment Name="HardwareSetting">{xml}</Attachment>'


BANDS = [("Leica/DAPI", 420, 460), ("Leica/FITC", 500, 540), ("Leica/TRITC", 570, 630)]


def test_lif_channels_follow_the_steps_of_a_sequential_scan(convert):
    steps = confocal([], [3], [552]) + confocal([], [1], [405])
    sequence = f"<LDM_Block_Sequential_List>{steps}</LDM_Block_Sequential_List>"
    main = confocal(BANDS, [1], [405], 'StagePosX="0.01" StagePosY="0.02"')
    xml = hardware(f"{main}<LDM_Block_Sequential>{sequence}</LDM_Block_Sequential>")
    write_lif({"Z": [-MICROMETRE, MICROMETRE]}, ["Red", "Gradient (255,128,0)"], xml)
    out = convert()
    for attribute in "Name", "Fluor":
        assert out.values("Channel", attribute, str) == ["TRITC", "DAPI"]
    assert out.values("Channel", "Color", rgba) == ["ff0000ff", "0080ffff"]
    assert out.values("Channel", "ExcitationWavelength") == [552, 405]
    assert out.values("Channel", "EmissionWavelength") == [600, 440]
    assert out.values("Plane", "PositionY") == [20_000] * 4
    assert out.values("Plane", "PositionZ") == [-1, -1, 1, 1]


def test_lif_dyes_are_not_guessed(convert):
    write_lif({}, ["Green", "Glow"], hardware(confocal(BANDS, [1, 2, 3], [488])))
    out = convert()
    assert out.values("Channel", "Fluor") == [None, None] and "do not match" in out.err
    assert out.values("Channel", "Name", str) == ["Green", "Glow"]


@pytest.mark.parametrize(("axis", "field"), [("λ", "Emission"), ("Λ", "Excitation")])
def test_lif_sweep_stays_one_series(convert, axis, field):
    start = 125_911_584_000_000_000  # This is the year 2000, in steps of 100 ns since 1601.
    stamps = " ".join(f"{start + 10**7 * second:x}" for second in range(12))
    axes = {axis: [5e-7, 5.1e-7, 5.2e-7], "Z": [0, MICROMETRE]}
    planes = write_lif(axes, ["Green", "Red"], f"<TimeStampList>{stamps}</TimeStampList>")
    out = convert()
    assert np.array_equal(out.series, [planes.transpose(1, 2, 0, 3, 4).reshape(2, 6, 8, 12)])
    assert out.values("Channel", f"{field}Wavelength") == [500, 510, 520] * 2
    assert out.values("Channel", "Color", rgba) == ["00ff00ff"] * 3 + ["ff0000ff"] * 3
    assert out.values("Plane", "DeltaT") == [0, 4, 8, 1, 5, 9, 2, 6, 10, 3, 7, 11]
    assert out.date == "2000-01-01T00:00:00+00:00"


@pytest.mark.parametrize(
    ("flags", "x", "y"),
    [("", [1000, 2000], [5000] * 2), ('SwapXY="1" FlipY="1"', [5000] * 2, [-1000, -2000])],
)
def test_lif_tiles_keep_their_positions(convert, flags, x, y):
    tiles = '<Tile PosX="0.001" PosY="0.005"/><Tile PosX="0.002" PosY="0.005"/>'
    xml = f'<Attachment Name="TileScanInfo" {flags}>{tiles}</Attachment>'
    planes = write_lif({"M": [0, 1]}, xml=xml)
    out = convert()
    assert np.array_equal(out.series, planes[:, 0])
    assert (out.values("Plane", "PositionX"), out.values("Plane", "PositionY")) == (x, y)


def time_loop(count):
    return TIME_LOOP, {"uiCount": count, "dStart": 0.0, "dPeriod": 2000.0, "dDuration": 0.0}


STACK = {"uiCount": 3, "dZStep": 2.0, "dZLow": -2.0, "dZHigh": 2.0, "dZHome": 0.0, "iType": 2}


def test_nd2_channel_times_and_slices(convert):
    frames = write_nd2([time_loop(2), (Z_LOOP, STACK)], [0, 100, 200, 2050, 2150, 2250])
    out = convert()
    assert np.array_equal(out.series, [frames.reshape(2, 3, 8, 12)])
    assert out.date == "2000-01-01T12:00:00+00:00"
    assert out.values("Pixels", "TimeIncrement") == [2]
    assert out.values("Plane", "DeltaT") == [0, 0.1, 0.2, 2.05, 2.15, 2.25]
    assert out.values("Plane", "PositionZ") == [30, 32, 34] * 2
    assert out.values("Plane", "ExposureTime") == [0.05] * 6
    assert out.values("Channel", "Fluor", str) == ["EGFP"]
    assert out.values("Channel", "Color", rgba) == ["ff8000ff"]
    assert out.values("Channel", "ExcitationWavelength") == [488]
    assert out.values("Channel", "EmissionWavelength") == [507]


def test_nd2_stage_positions_and_no_invented_pixel_size(convert):
    points = {f"i{i}": {"dPosX": 5.0 * i, "dPosY": 1.0, "dPosName": f"A{i}"} for i in (1, 2)}
    loops = [time_loop(2), (POSITION_LOOP, {"Points": points})]
    frames = write_nd2(loops, [0, 500, 9000, 9500], {"bCalibrated": False})
    out = convert()
    assert np.array_equal(out.series, [frames[::2], frames[1::2]])
    assert out.values("Image", "Name", str) == ["in.nd2 P0 A1", "in.nd2 P1 A2"]
    assert out.values("Plane", "PositionX") == [5, 5, 10, 10]
    assert out.values("Plane", "DeltaT") == [0, 9, 0.5, 9.5]
    assert out.values("Pixels", "TimeIncrement") == [9, 9]  # It ran slower than it was set to.
    assert out.values("Pixels", "PhysicalSizeX") == [None, None]


def test_nd2_that_was_stopped_early(convert):
    frames = write_nd2([time_loop(50), (Z_LOOP, STACK)], [0, 100, 200, 2000, 2100])
    out = convert()
    assert np.array_equal(out.series[0].reshape(-1, 8, 12), [*frames, 0 * frames[0]])
    assert out.values("Plane", "DeltaT") == [0, 0.1, 0.2, 2, 2.1, None]
    assert "5 of the 150 frames" in out.err


HUGE = 2_000_000_000


def czi_with_a_huge_subblock():
    write_czi([{}])
    data = Path("in.czi").read_bytes()
    for axis, size in (b"X", 12), (b"Y", 8):
        true, claimed = (struct.pack("<4siifi", axis, 0, each, 0, each) for each in (size, HUGE))
        data = data.replace(true, claimed)
    Path("in.czi").write_bytes(data)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (czi_with_a_huge_subblock, "--max-pixels"),
        (lambda: write_czi([{"X": -HUGE}, {"X": HUGE}]), "--max-pixels"),
        (lambda: write_lif({}, ["Green", "Red"], claimed={"X": HUGE, "Y": HUGE}), "--max-pixels"),
        (lambda: write_lif({"T": [0, 1]}, claimed={"T": HUGE}), "planes, over the limit"),
        (lambda: write_nd2([], [0], claimed={"uiWidth": HUGE, "uiHeight": HUGE}), "--max-pixels"),
        (lambda: write_nd2([time_loop(HUGE)], [0]), "planes, over the limit"),
    ],
)
def test_an_absurd_size_gets_the_message_about_the_limit(cli, write, words):
    write()
    (line,) = cli("denoise", *Path().glob("in.*"), "out.ome.tif", code=1).lines
    assert words in line and not Path("out.ome.tif").exists()
