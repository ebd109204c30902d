"""A failed, repeated or concurrent run loses nothing, and nothing changes without a word."""

import io
import os
import re
import signal
import struct
import subprocess
import time
from pathlib import Path

import av
import imageio.v3 as iio
import imageio_ffmpeg
import nibabel
import numpy as np
import psutil
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageCms
from scenes import as_bytes, noisy, photo, scene
from systems import not_on_windows

from pnlm.pipeline import video_segment
from pnlm_cli.formats.metadata import ifd, tags
from pnlm_cli.formats.photo.heif.heif_boxes import build, walk
from pnlm_cli.formats.video import iso_extras
from pnlm_cli.read.opening import open_picture
from pnlm_cli.write import atomic

GREY = as_bytes(noisy(scene(), 10))
QUICK = "--preset", "fast", "--sigma", 10, "--stack", "planes"
C2PA = build(
    b"jumb", build(b"jumd", b"c2pa", bytes.fromhex("00110010800000aa00389b71"), b"\3c2pa\0")
)
XMP = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-'
    b'syntax-ns#"><rdf:Description xmlns:tiff="http://ns.adobe.com/tiff/1.0/" '
    b'tiff:Orientation="6"/></rdf:RDF></x:xmpmeta>'
)


def clip(name, options="", seconds=0.4):
    source = f"-v error -f lavfi -i testsrc2=s=96x64:r=25:d={seconds},noise=alls=20:allf=t"
    command = [imageio_ffmpeg.get_ffmpeg_exe(), *source.split(), "-pix_fmt", "yuv420p"]
    subprocess.run([*command, *options.split(), name], check=True)
    return Path(name).read_bytes()


def frames_of(name):
    with av.open(name) as container:
        return np.array([frame.to_ndarray() for frame in container.decode(video=0)])


def with_in_moov(data, added):
    """Add boxes to the index of a file in which that comes last."""
    return b"".join(build(kind, box, added if kind == b"moov" else b"") for kind, box in walk(data))


def test_a_damaged_y4m_replaces_nothing_and_is_not_done(cli):
    Path("in").mkdir()
    frames = [b"FRAME\n" + GREY.tobytes()] * 3 + [b"\0RAME\n" + GREY.tobytes()]
    Path("in/a.y4m").write_bytes(before := b"YUV4MPEG2 W80 H64 F25:1 Ip Cmono\n" + b"".join(frames))
    for target in "in", "out", "out":
        assert (
            "1 failed"
            in cli("batch", "in", target, *QUICK, *["--overwrite"] * (target == "in"), code=1).err
        )
    assert Path("in/a.y4m").read_bytes() == before and not os.listdir("out")


@not_on_windows("names for descriptors")
def test_a_name_for_an_open_descriptor_is_appended_to(cli):
    iio.imwrite("in.png", GREY)
    Path("stream").write_bytes(b"earlier")
    with open("stream", "ab") as stream:
        os.symlink(f"/dev/fd/{stream.fileno()}", "link")
        for name in "link", f"/dev/fd/{stream.fileno()}":
            cli("denoise", "in.png", name, *QUICK)
    assert re.fullmatch(rb"earlier(.PNG.*?IEND....){2}", Path("stream").read_bytes(), re.DOTALL)


@pytest.mark.parametrize("option", ["--mask", "--sigma-map"])
def test_a_batch_does_not_replace_what_an_option_reads(cli, option):
    for folder in "in", "out":
        Path(folder).mkdir()
        iio.imwrite(f"{folder}/a.png", GREY)
    assert (
        "an option reads it"
        in cli("batch", "in", "out", "--overwrite", option, "out/a.png", code=1).err
    )


def test_another_runs_open_file_is_left_alone(tmp_path):
    with atomic.replacing(target := tmp_path / "a.png") as file:
        file.write(b"slow")
        (abandoned := tmp_path / f"{atomic._temporary_prefix(target)}00000000.part").touch()
        atomic.remove_leftovers([target])
    assert target.read_bytes() == b"slow" and not abandoned.exists()


@pytest.mark.parametrize("extension", ["png", "bmp"])
def test_a_conversion_within_one_folder_resumes(cli, extension):
    Path("in").mkdir()
    for expected in "1 denoised, 0 skipped", "1 denoised, 1 skipped":
        iio.imwrite(f"in/{len(os.listdir('in'))}.jpg", photo())
        assert expected in cli("batch", "in", "in", "--format", extension, *QUICK).err


def test_an_original_is_not_taken_for_an_earlier_conversion(cli):
    Path("in").mkdir()
    for name in "a.jpg", "a.png":
        iio.imwrite(f"in/{name}", photo())
    cli("batch", "in", "in", "--format", "png", "--overwrite", code=1)


def test_a_folder_that_was_moved_aside_comes_back(tmp_path, monkeypatch):
    (target := tmp_path / "out.zarr").mkdir()
    (target / "old").touch()
    with pytest.raises(OSError):
        atomic.replace_folder(tmp_path / "missing.part", target)
    target.rename(tmp_path / f"{atomic._temporary_prefix(target)}killed.old")
    with atomic.resumable_folder(target, "next") as finished:
        assert os.listdir(target) == ["old"]
        atomic.replace_folder(finished, target)
    assert os.listdir(tmp_path) == ["out.zarr"] and not os.listdir(target)


@pytest.mark.parametrize("name", ["in.mkv", "in.webm"])
def test_a_gap_in_matroska_is_refused(cli, name):
    data = clip(name, "-g 5 -cluster_size_limit 1000", seconds=1)
    cluster = [found.start() for found in re.finditer(b"\x1f\x43\xb6\x75", data)][1]
    for start in cluster, cluster - 100:
        Path(name).write_bytes(data[:start] + bytes(512) + data[start + 512 :])
        assert "frames are missing" in cli("denoise", name, "out.mkv", *QUICK, code=1).err
    assert not Path("out.mkv").exists()


def test_fewer_frames_than_the_container_states_are_named(cli):
    data = clip("in.mkv")
    assert "warning" not in cli("denoise", "in.mkv", "out.mkv", *QUICK).err
    Path("in.mkv").write_bytes(data.replace(b"00:00:00.400", b"00:00:01.400"))
    assert "1.00 s before its stated length" in cli("denoise", "in.mkv", "out.mkv", *QUICK).err


@pytest.mark.parametrize("count", range(1, 40))
def test_no_segment_of_a_video_is_very_short(count):
    segments = list(dict.fromkeys(video_segment(frame, count, 100) for frame in range(count)))
    assert [frame for each in segments for frame in each] == list(range(count))
    assert min(map(len, segments)) >= min(count, 3)


def test_a_videos_pixels_do_not_depend_on_the_threads(cli):
    clip("in.y4m", "-s 192x128", seconds=1)
    for threads in 1, 2:
        cli("denoise", "in.y4m", f"{threads}.mp4", *QUICK, "--threads", threads)
    assert np.array_equal(frames_of("1.mp4"), frames_of("2.mp4"))


def test_an_mp4_keeps_its_fast_start_and_its_xmp(cli):
    xmp = build(b"uuid", iso_extras.XMP_UUID, XMP)
    Path("fast.mp4").write_bytes(
        clip("in.mp4", "-movflags faststart") + xmp + build(b"uuid", bytes(16), C2PA)
    )
    clip("slow.mp4")
    assert "drops the C2PA" in cli("denoise", "fast.mp4", "a.mp4", *QUICK).err
    cli("denoise", "slow.mp4", "b.mp4", *QUICK)
    written = Path("a.mp4").read_bytes()
    kinds = [kind for kind, _ in walk(written)]
    assert kinds.index(b"moov") < kinds.index(b"mdat") and written.endswith(xmp)
    assert np.array_equal(frames_of("a.mp4"), frames_of("b.mp4"))
    assert "drops XMP" in cli("denoise", "fast.mp4", "c.mkv", *QUICK).err


def test_a_mov_keeps_its_colours_its_reel_and_apples_keys(cli):
    key, value = (
        build(b"mdta", b"com.apple.quicktime.model"),
        build(b"data", struct.pack(">II", 1, 0), b"Phone"),
    )
    keys = build(
        b"meta",
        build(b"hdlr", bytes(8), b"mdta", bytes(14)),
        build(b"keys", struct.pack(">II", 0, 1), key),
        build(b"ilst", build(struct.pack(">I", 1), value)),
    )
    colours = "-vf setparams=color_primaries=bt709:colorspace=bt709"
    colours += " -movflags write_colr+write_gama -mov_gamma 2.4"
    data = clip("in.mov", f"{colours} -timecode 01:00:00:00 -metadata:s:v reel_name=A001")
    Path("in.mov").write_bytes(with_in_moov(data, keys))
    assert "warning" not in cli("denoise", "in.mov", "out.mov", *QUICK).err
    with open("out.mov", "rb") as file:
        extras = iso_extras.read(file)
    assert extras.apple_keys == keys and extras.gamma == pytest.approx(2.4, abs=1e-4)
    assert b"nclc\0\1\0\2\0\1" in Path("out.mov").read_bytes()
    with av.open("out.mov") as container:
        assert container.streams.data[0].metadata["reel_name"] == "A001"


def test_hdr_that_only_the_container_states_is_kept(cli):
    data = clip("in.mov", "-movflags write_colr -c:v prores_ks -pix_fmt yuv422p10le")
    hlg = b"nclc" + struct.pack(">3H", 9, 18, 9)
    Path("in.mov").write_bytes(re.sub(rb"(?s)nclc.{6}", lambda _: hlg, data))
    cli("denoise", "in.mov", "out.mov", *QUICK)
    assert hlg in Path("out.mov").read_bytes()


@pytest.mark.parametrize("extension", ["avif", "png", "webp"])
def test_a_cameras_adobe_rgb_gets_its_profile(cli, extension):
    index = {1: ifd.bytes_tag(ifd.ASCII, b"R03\0")}
    exif = ifd.build_exif(
        {tags.EXIF: {40961: ifd.tag(ifd.SHORT, 65535), tags.INTEROPERABILITY: index}}, "<"
    )
    Image.fromarray(photo()).save("in.jpg", exif=b"Exif\0\0" + exif)
    cli("denoise", "in.jpg", name := f"out.{extension}", *QUICK)
    with open_picture(name) as picture:
        profile = ImageCms.ImageCmsProfile(io.BytesIO(picture.metadata.icc)).profile
    assert profile.green_colorant[0][:2] == pytest.approx([0.2053, 0.6257], abs=1e-3)


def test_a_rotation_that_is_applied_leaves_the_xmp(cli):
    (exif := Image.Exif())[274] = 6
    Image.fromarray(photo()).save("in.jpg", exif=exif, xmp=XMP)
    for name, turn in ("out.jxl", b"1"), ("out.png", b"6"):
        cli("denoise", "in.jpg", name, *QUICK)
        assert b'tiff:Orientation="' + turn in Path(name).read_bytes()


def test_a_c2pa_seal_is_dropped_and_named(cli):
    data = iio.imwrite("<bytes>", photo(), extension=".jpg")
    bodies = b"JP\0\7\0\0\0\1" + C2PA, b"JP\0\7\0\0\0\2 its second part", b"JP\0\x08 another box"
    segments = b"".join(b"\xff\xeb" + struct.pack(">H", len(body) + 2) + body for body in bodies)
    Path("in.jpg").write_bytes(data[:2] + segments + data[2:])
    tifffile.imwrite("in.tif", GREY, extratags=[(52545, 7, len(C2PA), C2PA)])
    for name in "in.jpg", "in.tif":
        assert "C2PA" in cli("denoise", name, f"out{name}", *QUICK).err
        assert not re.search(b"c2pa|second part", Path(f"out{name}").read_bytes())
    assert b"another box" in Path("outin.jpg").read_bytes()


def test_an_imagej_stack_keeps_its_unit_as_ome_and_as_nifti(cli):
    stack, metadata = np.stack([[GREY] * 2] * 3), {"axes": "ZCYX", "spacing": 0.5, "unit": "um"}
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(5, 5), metadata=metadata)
    np.save("in.npy", stack[:, 0])
    for source, axes in ("in.npy", "ZYX"), ("in.tif", "ZCYX"):
        cli("denoise", source, "out.ome.tif", "--strength", 0)
        with tifffile.TiffFile("out.ome.tif") as tiff:
            assert tiff.is_ome and tiff.series[0].axes == axes and (tiff.asarray() == GREY).all()
    assert 'PhysicalSizeX="0.2"' in tifffile.tiffcomment("out.ome.tif")
    cli("denoise", "in.tif", "out.nii", *QUICK)
    header = nibabel.load("out.nii").header
    assert header.get_xyzt_units()[0] == "micron" and header.get_zooms()[2] == 0.5
    np.save("in.npy", GREY.astype("i8"))
    assert "plain TIFF" in cli("denoise", "in.npy", "out.ome.tif", *QUICK).err


def test_a_netpbm_file_is_what_its_name_says(cli):
    iio.imwrite("colour.png", photo())
    iio.imwrite("grey.png", GREY)
    assert "write a .ppm" in cli("denoise", "colour.png", "out.pgm", *QUICK, code=1).err
    assert "write a .pgm" in cli("denoise", "grey.png", "out.pbm", *QUICK, code=1).err
    cli("denoise", "grey.png", "out.ppm", *QUICK)
    Image.fromarray(GREY > 100).save("in.pbm")
    cli("denoise", "in.pbm", "out.pbm", "--quality", 50)
    assert Path("out.ppm").read_bytes()[:2] == b"P6" and Path("out.pbm").read_bytes()[:2] == b"P4"
    assert np.array_equal(Image.open("out.pbm"), GREY > 100)


def test_messages_name_the_real_cause_and_a_remedy_that_works(cli):
    Path("in.dcm").write_bytes(b"II*\0\0\4\0\0".ljust(128, b"\0") + b"DICM" + bytes(2000))
    assert "is DICOM" in cli("denoise", "in.dcm", "out.tif", code=1).err
    fits.HDUList([fits.PrimaryHDU(GREY), fits.ImageHDU(GREY[:40])]).writeto("in.fits")
    assert "write a .fits" in cli("denoise", "in.fits", "out.tif", code=1).err
    iio.imwrite("in.png", GREY)
    assert (
        "--quality has no effect on PNG" in cli("denoise", "in.png", "out.png", "--quality", 80).err
    )


@not_on_windows("signals between processes")
def test_an_unwritable_cache_is_named_and_no_worker_outlives_a_signal(cli):
    iio.imwrite("in.png", photo())
    command = ["pnlm", "denoise", "in.png", "out.png", "--sigma", "10", "--threads", "2"]

    def start(cache):
        return psutil.Popen(
            command, env=os.environ | {"PNLM_CACHE_DIR": cache}, stderr=subprocess.PIPE, text=True
        )

    with start("in.png/cache") as process:
        assert "cache cannot be written" in process.stderr.readline()
        process.terminate()
    with start("cache") as process:
        process.stderr.readline()
        workers = process.children()
        process.send_signal(signal.SIGTERM)
    time.sleep(0.3)
    assert workers and not any(each.is_running() and each.status() != "zombie" for each in workers)
