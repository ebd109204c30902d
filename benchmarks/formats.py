"""Sends every file under a folder through `pnlm batch`, and checks what comes out.

With `--strength 0`, ImageMagick or tifffile must see the same pixels, and exiftool must see the
same metadata. If darktable-cli is installed, it must develop each DNG's output like its input.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import imagecodecs
import nibabel
import numpy as np
import tifffile

from pnlm_cli.formats.metadata import record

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
    "MajorBrand",
    "MinorVersion",
    "CompatibleBrands",
    "FileType",
    "HandlerDescription",
    "MediaDataSize",
    "MediaDataOffset",
    "ChromaFormat",
    "MatrixCoefficients",
}
# These begin the tags of gzip, of a JPEG's previews, which are dropped with a warning, and of
# FITS's history, to which pnlm adds a line.
IGNORED_PREFIXES = "ZIP:", "MPF", "MPImage", "FITS:History"
# These tags may change in AVIF and JPEG XL, whose crop or orientation is applied to the pixels.
AVIF_AND_JXL_TAGS = {
    "ImageWidth",
    "ImageHeight",
    "ImageSpatialExtent",
    "CleanAperture",
    "Orientation",
    "AuxiliaryImageType",  # This and the next describe an alpha that is left out if it is opaque.
    "ImagePixelDepth",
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
# Denoising may change the mean of a block of a developed DNG by this many 8-bit levels. The
# percentile leaves out the few blocks whose edges or clipped noise change by more.
BLOCK_SIDE, BLOCK_PERCENTILE, MOST_BLOCK_CHANGE = 32, 95, 3.0


def pixels(path: Path) -> list[bytes]:
    """Decode a file independently of pnlm, and return each decoding's bytes.

    ImageMagick decodes it through libpng, libtiff or libjpeg. A TIFF is also read with tifffile,
    since ImageMagick may rescale its samples. NIfTI and JPEG XL, which ImageMagick cannot read,
    are decoded by nibabel and imagecodecs.
    """
    if ".nii" in path.suffixes:
        return [nibabel.load(path).get_fdata().tobytes()]
    if path.suffix.lower() == ".jxl":
        return [imagecodecs.jpegxl_decode(path.read_bytes()).tobytes()]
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
    if not (folder.exists() and any(path.is_file() for path in folder.rglob("*"))):
        return {}  # `batch` writes nothing for a folder that has only raw files.
    skipped = "--System:all", "--Composite:all", "--ExifTool:all", "--Adobe:all"
    listing = json.loads(
        output(["exiftool", "-q", "-r", "-j", "-a", "-G1", "-n", "-b", *skipped, folder])
    )
    return {Path(entry.pop("SourceFile")).relative_to(folder): entry for entry in listing}


def changed_tags(name: Path, before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """Return the tags that should have been kept, and were changed or lost."""
    has_palette = before.get("PNG:ColorType") == 3 or "IFD0:ColorMap" in before
    ignored = STORAGE_TAGS | (PALETTE_TAGS if has_palette else set())
    ignored |= AVIF_AND_JXL_TAGS if name.suffix.lower() in (".avif", ".jxl") else set()

    def comparable(value: Any) -> str:
        """Return a value without its UUIDs, which are renewed in an OME-TIFF with new pixels."""
        return re.sub(r"\s*<UUID.*?</UUID>\s*|urn:uuid:[\w-]+", "", str(value))

    return [
        tag
        for tag, value in before.items()
        if tag.split(":")[1] not in ignored
        and not tag.startswith(IGNORED_PREFIXES)
        and comparable(after.get(tag)) != comparable(value)
        and not str(after.get(tag)).startswith(f"{value}\n{record.START}")
    ]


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


def develop_in_darktable(path: Path, scratch: Path) -> np.ndarray | None:
    """Return darktable's default development in 8-bit levels, or None if it cannot read the file.

    It runs with settings of its own, and on a copy, so that no sidecar file is read or written.
    """
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        copy, picture = Path(folder, "raw.dng"), Path(folder, "picture.tif")
        shutil.copyfile(path, copy)
        command: list[str | Path] = ["darktable-cli", copy, picture, "--core"]
        command += ["--configdir", scratch / "darktable", "--cachedir", scratch / "darktable"]
        command += ["--conf", "plugins/imageio/format/tiff/bpp=16", "--conf", "opencl=false"]
        subprocess.run(command, capture_output=True, check=False)
        return (
            np.atleast_3d(tifffile.imread(picture) / np.float32(257)) if picture.exists() else None
        )


def block_change(before: np.ndarray, after: np.ndarray) -> float:
    """Return how much the colours of blocks differ between two pictures, in 8-bit levels."""
    side = min(BLOCK_SIDE, *before.shape[:2])
    rows, columns = before.shape[0] // side, before.shape[1] // side
    blocks = (after - before)[: rows * side, : columns * side].reshape(
        rows, side, columns, side, -1
    )
    return float(np.percentile(abs(blocks.mean((1, 3))).max(-1), BLOCK_PERCENTILE))


def check_dngs(source: Path, scratch: Path) -> tuple[int, list[str]]:
    """Return the number of DNGs that darktable compared with their outputs, and the faults."""
    names = sorted(path.relative_to(source) for path in source.rglob("*.[dD][nN][gG]"))
    if not names:
        return 0, []
    if not shutil.which("darktable-cli"):
        print(f"{len(names)} DNGs were not checked, as that needs darktable: apt install darktable")
        return 0, []
    same, denoised = scratch / "same-dng", scratch / "denoised-dng"
    faults = batch(source, same, "--glob", "*.dng", "--strength", "0")
    faults += batch(source, denoised, "--glob", "*.dng")
    checked = 0
    for name in names:
        if (before := develop_in_darktable(source / name, scratch)) is None:
            print(f"{name}: not checked, as darktable cannot read the input")
            continue
        checked += 1
        for folder, label in (same, "with --strength 0"), (denoised, "after denoising"):
            written = (folder / name).with_suffix(".dng")
            after = develop_in_darktable(written, scratch) if written.exists() else None
            if after is None or after.shape != before.shape:
                faults.append(f"{name}: {label}, darktable shows no picture of the same size")
                continue
            if folder is same:
                change, limit = float(abs(after - before).max()), 0.5
            else:
                change, limit = block_change(before, after), MOST_BLOCK_CHANGE
            line = f"{name}: {label}, darktable's picture differs by {change:.2f} levels of 255"
            if change > limit:
                faults.append(line)
            else:
                print(line)
    return checked, faults


def main() -> int:
    """Print every fault, and return the exit code."""
    source = arguments(__doc__).parse_args().data
    if not (shutil.which("exiftool") and shutil.which("convert")):
        sys.exit(
            "this needs exiftool and ImageMagick: apt install libimage-exiftool-perl imagemagick"
        )
    with tempfile.TemporaryDirectory() as scratch:
        same, changed = Path(scratch, "same"), Path(scratch, "changed")
        errors = [
            set(batch(source, same, "--strength", "0")),
            set(batch(source, changed, "--sigma", "3%")),
            set(batch(source, Path(scratch, "measured"))),
        ]
        # A file that is damaged or not supported is refused in the same way in every run.
        refusals = {error for error in set.intersection(*errors) if "unexpected" not in error}
        for refusal in sorted(refusals):
            print(f"refused: {refusal}")
        faults = sorted(set.union(*errors) - refusals)
        before = {
            name: tags
            for name, tags in metadata(source).items()
            if "MIMEType" in str(tags) and (same / name).exists()
        }
        for after in metadata(same), metadata(changed):
            for name, tags in before.items():
                if lost := changed_tags(name, tags, after[name]):
                    faults.append(f"{name}: changed or lost {', '.join(lost)}")
        for name in before:
            old, new = pixels(source / name), pixels(same / name)
            if not any(old) or old != new[: len(old)]:
                faults.append(f"{name}: the pixels differ")
        dngs, dng_faults = check_dngs(source, Path(scratch))
    checked, faults = len(before) + dngs, faults + dng_faults
    print(*faults, f"{checked} files checked, {len(faults)} faults", sep="\n")
    return 1 if faults or not checked else 0


if __name__ == "__main__":
    sys.exit(main())
