"""Interpret the hardware settings in the XML of one LIF series.

LAS X writes them as the attributes of a setting definition. The older LAS AF writes a flat list of
records. Neither links a channel to its detector: the channels follow the order of the active
detectors, in one step of a sequential scan after another.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from .acquisition import Channel, Objective, Plane, Rgb, number, positive

LOOKUP_TABLES: dict[str, Rgb] = {
    "red": (255, 0, 0),
    "green": (0, 255, 0),
    "blue": (0, 0, 255),
    "cyan": (0, 255, 255),
    "magenta": (255, 0, 255),
    "yellow": (255, 255, 0),
    "gray": (255, 255, 255),
    "grey": (255, 255, 255),
}
_ATTACHMENT = "Data/Image/Attachment"


class _Band(NamedTuple):
    """Holds the dye that a spectral detector is set to, and the wavelengths that it receives."""

    dye: str = ""
    low: float | None = None
    high: float | None = None


class _Detector(NamedTuple):
    """Holds an active detector's band, and the laser lines that were on at the same time."""

    band: _Band
    lines: set[float]


def _main_definition(series: Element) -> Element:
    children = series.iterfind(f"{_ATTACHMENT}[@Name='HardwareSetting']/*")
    return next((each for each in children if each.tag.endswith("SettingDefinition")), Element(""))


def _records(series: Element, class_name: str) -> list[dict[str, str]]:
    path = f"{_ATTACHMENT}//FilterSettingRecord[@ClassName='{class_name}']"
    return [record.attrib for record in series.iterfind(path)]


def read_objective(series: Element) -> Objective:
    """Return the objective with which a series was taken."""
    turret = {
        each.get("Attribute", ""): each.get("Variant", "") for each in _records(series, "CTurret")
    }
    settings = turret | _main_definition(series).attrib
    return Objective(
        model=" ".join(settings.get("ObjectiveName", settings.get("Objective", "")).split()),
        magnification=positive(settings.get("Magnification")),
        numerical_aperture=positive(settings.get("NumericalAperture")),
        immersion=settings.get("Immersion", ""),
        refractive_index=positive(settings.get("RefractionIndex")),
    )


def read_positions(series: Element) -> list[Plane]:
    """Return the stage's position for each tile, or the only position if there are no tiles."""
    main = _main_definition(series)
    stage = Plane(None, *(number(main.get(key), 1e6) for key in ("StagePosX", "StagePosY")))
    stage = stage._replace(z=number(main.get("ZPosition"), 1e6))
    scans = series.iterfind(f"{_ATTACHMENT}[@Name='TileScanInfo']")
    return [
        _locate_tile(tile, scan.attrib | main.attrib)
        for scan in scans
        for tile in scan.iterfind("Tile")
    ] or [stage]


def _locate_tile(tile: Element, flags: dict[str, str]) -> Plane:
    """Return a tile's position along the image's axes, which a program needs to stitch the tiles.

    The `flags` say whether the stage's axes are swapped or reversed with respect to those.
    """
    keys = ("PosY", "PosX") if flags.get("SwapXY") == "1" else ("PosX", "PosY")
    x, y = (
        number(tile.get(key), -1e6 if flags.get(flip) == "1" else 1e6)
        for key, flip in zip(keys, ("FlipX", "FlipY"), strict=True)
    )
    return Plane(None, x, y, number(tile.get("PosZ"), 1e6))


def read_channels(series: Element, samples: int, warnings: list[str]) -> list[Channel]:
    """Return the channels in the order of their pixels. An RGB channel has three `samples`."""
    descriptions = series.findall("Data/Image/ImageDescription/Channels/ChannelDescription")
    descriptions = descriptions[::samples]
    settings = _match_hardware(series, len(descriptions), warnings)
    channels = []
    for description, channel in sorted(
        zip(descriptions, settings, strict=True), key=lambda pair: int(pair[0].attrib["BytesInc"])
    ):
        table = description.get("LUTName", "")
        dye = description.findtext("ChannelProperty[Key='DyeName']/Value") or channel.dye
        dye = dye.removeprefix("Leica/")
        name = description.get("NameOfMeasuredQuantity") or channel.name or dye or table
        channels.append(channel._replace(name=name, dye=dye, colour=_parse_colour(table)))
    return channels


def _parse_colour(table: str) -> Rgb | None:
    """Return the colour of a lookup table, or None for a table of many hues, such as "Glow"."""
    table = table.lower().replace(" ", "")
    if gradient := re.fullmatch(r"gradient\((\d+),(\d+),(\d+)\)", table):
        blue, green, red = (min(int(level), 255) for level in gradient.groups())
        return red, green, blue
    return LOOKUP_TABLES.get(table)


def _match_hardware(series: Element, count: int, warnings: list[str]) -> list[Channel]:
    """Return the settings of `count` channels, which are empty if the detectors do not match."""
    main = _main_definition(series)
    cameras = [_describe_camera(each) for each in main.iter("WideFieldChannelInfo")]
    if len(cameras) == count:
        return cameras
    bands = _recorded_bands(series) | _defined_bands(main)
    steps = series.iterfind(f"{_ATTACHMENT}//LDM_Block_Sequential_List/*")
    candidates = (
        [detector for step in steps for detector in _defined_detectors(step, bands)],
        _defined_detectors(main, bands),
        _recorded_detectors(series, bands),
    )
    for detectors in candidates:
        if len(detectors) == count:
            return [_describe_detector(detector, warnings) for detector in detectors]
    if cameras or any(candidates):
        warnings.append(
            "has channels that do not match its detectors, so their dyes and wavelengths are "
            "left out; look them up in LAS X"
        )
    return [Channel()] * count


def _describe_camera(info: Element) -> Channel:
    return Channel(
        name=info.get("UserDefName") or info.get("FluoCubeName", ""),
        excitation=positive(info.get("ExcitationWavelength")),
        emission=positive(info.get("EmissionWavelength")),
        exposure=positive(info.get("ExposureTime")),
    )


def _describe_detector(detector: _Detector, warnings: list[str]) -> Channel:
    """Describe a confocal channel, whose emission wavelength is the centre of its band."""
    dye, low, high = detector.band
    if not low or not high:  # A detector of transmitted light has no band.
        return Channel(dye=dye)
    centre = (low + high) / 2
    below = [line for line in detector.lines if line < centre]
    if len(below) > 1:
        warnings.append(
            "had several lasers on at once, so the nearest line below a channel's band is taken "
            "as its excitation wavelength; check that in LAS X if you rely on it"
        )
    # With two-photon excitation, the only line is above the band.
    lines = below or (detector.lines if len(detector.lines) == 1 else ())
    return Channel(dye=dye, excitation=max(lines, default=None), emission=round(centre, 1))


def _lit_lines(settings: Sequence[tuple[str | None, str | None]]) -> set[float]:
    """Return the wavelengths of those (wavelength, intensity) pairs that were not dark."""
    return {line for text, power in settings if positive(power) and (line := positive(text))}


def _defined_bands(definition: Element) -> dict[str, _Band]:
    return {
        each.get("Channel", ""): _Band(
            each.get("DyeName", ""),
            positive(each.get("LeftWorld")),
            positive(each.get("RightWorld")),
        )
        for each in definition.iterfind("Spectro/MultiBand")
    }


def _defined_detectors(definition: Element, bands: dict[str, _Band]) -> list[_Detector]:
    """Return a definition's active detectors. It inherits the `bands` that it does not state."""
    bands = bands | _defined_bands(definition)
    settings = definition.iterfind("AotfList//LaserLineSetting")
    lines = _lit_lines([(each.get("LaserLine"), each.get("IntensityDev")) for each in settings])
    active = definition.iterfind("DetectorList/Detector[@IsActive='1']")
    return [_Detector(bands.get(each.get("Channel", ""), _Band()), lines) for each in active]


def _recorded_bands(series: Element) -> dict[str, _Band]:
    bands: dict[str, _Band] = {}
    for record in _records(series, "CSpectrophotometerUnit"):
        channel = record.get("ObjectName", "").rpartition(" ")[2]
        band, value = bands.get(channel, _Band()), record.get("Variant", "")
        match record.get("Attribute"), record.get("Data"):
            case "Stain", _:
                bands[channel] = band._replace(dye="" if value == "None" else value)
            case "Wavelength", "0":
                bands[channel] = band._replace(low=positive(value))
            case "Wavelength", "1":
                bands[channel] = band._replace(high=positive(value))
    return bands


def _recorded_detectors(series: Element, bands: dict[str, _Band]) -> list[_Detector]:
    lines = _lit_lines(
        [
            (each.get("Data"), each.get("Variant"))
            for each in _records(series, "CAotf")
            if each.get("Attribute") == "Intensity"
            and not any(word in each.get("ObjectName", "") for word in ("AOBS", "Low"))
        ]
    )
    return [
        _Detector(bands.get(each.get("Data", ""), _Band()), lines)
        for each in _records(series, "CDetectionUnit")
        if (each.get("Attribute"), each.get("Variant")) == ("State", "Active")
    ]
