"""Sends every file under a folder through `pnlm batch`, and checks what comes out.

With `--strength 0`, ImageMagick or tifffile must see the same pixels, and exiftool must see the
same metadata.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import tifffile

from .common import PNLM, arguments, output

# These tags say how the pixels are stored rather than what they mean, so they may change.
STORAGE_TAGS = {
    "Compression",
    "Predictor",
    "StripOffsets",
    "StripByteCounts",
    "RowsPerStrip",
    "TileOffsets",
    "TileByteCounts",
    "JPEGTables",
    "FillOrder",
    "Interlace",
    "EncodingProcess",
    "YCbCrSubSampling",
    "SampleFormat",
    "PlanarConfiguration",
    "PreviewImage",
    "PreviewImageStart",
    "PreviewImageLength",
    "YCbCrPositioning",
    "ReferenceBlackWhite",
    "YCbCrCoefficients",
}
# These tags must change when a palette becomes true colour.
PALETTE_TAGS = {
    "ColorMap",
    "Palette",
    "PaletteHistogram",
    "ColorType",
    "BitDepth",
    "BitsPerSample",
    "SamplesPerPixel",
    "Transparency",
    "PhotometricInterpretation",
    "BackgroundColor",
    "SignificantBits",
    "MinSampleValue",
    "MaxSampleValue",
}


def pixels(path: Path) -> list[bytes]:
    """Decode a file independently of pnlm, and return each decoding's bytes.

    ImageMagick decodes it through libpng, libtiff or libjpeg. A TIFF is also read with tifffile,
    since ImageMagick may rescale its samples.
    """
    command = ["convert", "-quiet", str(path), "-depth", "16", "rgba:-"]
    views = [subprocess.run(command, capture_output=True, check=False).stdout]
    if path.suffix.lower() in (".tif", ".tiff"):
        with tifffile.TiffFile(path) as tiff:
            if tiff.pages[0].photometric == tifffile.PHOTOMETRIC.PALETTE:
                return views
            views += [series.asarray().tobytes() for series in tiff.series]
    return views


def metadata(folder: Path) -> dict[Path, dict[str, Any]]:
    """Return exiftool's tags for each file under the folder, by relative path."""
    skipped = "--System:all", "--Composite:all", "--ExifTool:all", "--Adobe:all"
    listing = json.loads(
        output(["exiftool", "-q", "-r", "-j", "-a", "-G1", "-n", "-b", *skipped, folder])
    )
    return {Path(entry.pop("SourceFile")).relative_to(folder): entry for entry in listing}


def batch(source: Path, target: Path, *flags: str) -> list[str]:
    """Run `pnlm batch`, and return the errors in its report."""
    report = target.with_suffix(".jsonl")
    subprocess.run(
        [*PNLM, "batch", source, target, "-r", "--report", report, *flags],
        stderr=subprocess.DEVNULL,
        check=False,
    )
    return [
        error for line in report.read_text().splitlines() if (error := json.loads(line)["error"])
    ]


def main() -> int:
    """Print every fault, and return the exit code."""
    source = arguments(__doc__).parse_args().data
    if not (shutil.which("exiftool") and shutil.which("convert")):
        sys.exit(
            "this needs exiftool and ImageMagick: apt install libimage-exiftool-perl imagemagick"
        )
    with tempfile.TemporaryDirectory() as scratch:
        same, changed = Path(scratch, "same"), Path(scratch, "changed")
        faults = batch(source, same, "--strength", "0") + batch(source, changed, "--sigma", "3%")
        faults += batch(source, Path(scratch, "measured"))
        before = {
            name: tags
            for name, tags in metadata(source).items()
            if "MIMEType" in str(tags) and (same / name).exists()
        }
        for after in metadata(same), metadata(changed):
            for name, tags in before.items():
                palette = tags.get("PNG:ColorType") == 3 or "IFD0:ColorMap" in tags
                ignored = STORAGE_TAGS | (PALETTE_TAGS if palette else set())
                if lost := [
                    k
                    for k, v in tags.items()
                    if after[name].get(k) != v and k.split(":")[1] not in ignored
                ]:
                    faults.append(f"{name}: changed or lost {', '.join(lost)}")
        for name in before:
            old, new = pixels(source / name), pixels(same / name)
            if not any(old) or old != new[: len(old)]:
                faults.append(f"{name}: the pixels differ")
    print(*faults, f"{len(before)} files checked, {len(faults)} faults", sep="\n")
    return 1 if faults or not before else 0


if __name__ == "__main__":
    sys.exit(main())
