"""Video files keep all but their noise. ffprobe, which must be installed, checks the outputs."""

import errno
import io
import json
import os
import shlex
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import av
import imageio_ffmpeg
import numpy as np
import pytest
from scenes import as_bytes, noisy, scene
from systems import IS_WINE, not_on_windows

import pnlm
from pnlm_cli.formats.metadata import orientation
from pnlm_cli.read.opening import open_picture

PICTURE = "-f lavfi -i testsrc2=s=64x48:d=0.24,noise=alls=10:allf=t"
SOUND = "-f lavfi -i sine=d=0.24:r=48000"
QUICK = "--sigma", "2%", "--stack", "planes", "--threads", 1
HDR10 = (
    "-vf setparams=color_primaries=bt2020:color_trc=smpte2084:colorspace=bt2020nc "
    "-pix_fmt yuv420p10le -c:v libx265 -x265-params log-level=none:chromaloc=2:max-cll=1000,400:"
    "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
)
HLG = "-vf setparams=color_primaries=bt2020:color_trc=arib-std-b67:colorspace=bt2020nc"
CHAPTERS = ";FFMETADATA1\ntitle=Night\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=200\ntitle=One\n"


def ffmpeg(arguments):
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y", *shlex.split(arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def probe(name):
    """Return ffprobe's account of a file, with each packet's checksum."""
    if IS_WINE:
        pytest.skip("Wine has no ffprobe")
    shown = "-show_format -show_streams -show_chapters -show_packets -show_frames"
    command = f"ffprobe -v error {shown} -show_data_hash crc32 -of json".split()
    facts = json.loads(subprocess.run([*command, name], check=True, stdout=subprocess.PIPE).stdout)
    for kind in "packet", "frame":
        for stream in facts["streams"]:
            stream[f"{kind}s"] = [
                each
                for each in facts["packets_and_frames"]
                if each["type"] == kind and each["stream_index"] == stream["index"]
            ]
    return facts


def times(stream):
    return np.array([float(frame["best_effort_timestamp_time"]) for frame in stream["frames"]])


def picture_facts(name):
    video = probe(name)["streams"][0]
    frame = video["frames"][0]
    keys = "codec_name pix_fmt width height color_space color_transfer color_primaries"
    return {key: video.get(key) for key in keys.split()} | {
        "is_full_range": video.get("color_range") == "pc",
        "aspect": video.get("sample_aspect_ratio", "1:1"),
        "title": video.get("tags", {}).get("title"),
        "fields": (frame["interlaced_frame"], frame["top_field_first"]),
        "times": times(video).round(3).tolist(),
    }


def samples(name, pixel_format="rgb24"):
    data = ffmpeg(
        f"-i {name} -map 0:v:0 -fps_mode passthrough -pix_fmt {pixel_format} -f rawvideo -"
    )
    return np.frombuffer(data, np.uint8).astype(float)


def rms(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def write_grey(name, frames):
    Path("grey.raw").write_bytes(frames.tobytes())
    size = f"{frames.shape[2]}x{frames.shape[1]}"
    ffmpeg(f"-f rawvideo -pix_fmt gray -s {size} -i grey.raw -c:v ffv1 {name}")
    os.remove("grey.raw")


def about_writing(result):
    return " ".join(line for line in result.lines if ": writing " in line)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("hlg.mp4", f"{HLG} -pix_fmt yuv422p10le"),
        ("full.mp4", "-pix_fmt yuv444p -color_range pc"),
        ("wide.mp4", "-vf setsar=4/3,setfield=bff -flags +ildct"),
        ("av1.mp4", "-c:v libaom-av1 -cpu-used 8"),
        ("prores.mov", f"{HLG},setfield=tff -flags +ildct -c:v prores_ks -profile:v 1"),
        ("rgba.mov", "-pix_fmt rgba -c:v png"),
        ("odd.mkv", "-vf scale=63:47,setsar=1 -pix_fmt yuv420p -c:v ffv1"),
        ("vp9.webm", "-vf setsar=32/27 -c:v libvpx-vp9 -cpu-used 8"),
        ("wide.mkv", "-vf setsar=8/9 -c:v prores_ks -metadata:s:v title=Wide"),
        ("mjpeg.avi", "-c:v mjpeg -pix_fmt yuvj422p"),
        ("raw.avi", "-c:v rawvideo -pix_fmt bgr24"),
    ],
)
def test_a_video_keeps_its_codec_and_its_picture(cli, name, encoding):
    ffmpeg(f"{PICTURE} {encoding} {name}")
    assert not about_writing(cli("denoise", name, f"clean-{name}", *QUICK))
    assert picture_facts(f"clean-{name}") == picture_facts(name)
    assert 0.2 < rms(samples(name), samples(f"clean-{name}")) < 12


@pytest.mark.parametrize(
    ("encoding", "target", "change"),
    [
        ("-c:v rawvideo -pix_fmt pal8", "out.avi", "as ffv1 instead of rawvideo"),
        ("-c:v rawvideo -pix_fmt gray", "out.webm", "converts gray to yuv420p"),
        ("-c:v png -pix_fmt rgba", "out.webm", "converts rgba to yuva420p"),
        ("-vf scale=63:47 -c:v ffv1 -pix_fmt yuv420p", "out.mp4", "as vp9 instead of ffv1"),
    ],
)
def test_a_change_of_codec_or_pixel_format_is_named(cli, encoding, target, change):
    ffmpeg(f"-f lavfi -i gradients=s=64x48:d=0.12:seed=1:c0=0x201008:c1=0xf0c090 {encoding} in.avi")
    assert change in about_writing(cli("denoise", "in.avi", target, *QUICK))
    assert abs(samples("in.avi") - samples(target)).mean() < (20 if "pal8" in encoding else 3)


@pytest.mark.parametrize("target", ["out.mp4", "out.mkv"])
def test_hdr10_and_rotation_are_kept(cli, target):
    ffmpeg(f"{PICTURE} {HDR10} upright.mp4")
    ffmpeg("-display_rotation 90 -i upright.mp4 -c copy in.mp4")
    assert not about_writing(cli("denoise", "in.mp4", target, *QUICK))
    assert picture_facts(target) == picture_facts("in.mp4")
    video = probe(target)["streams"][0]
    assert video["chroma_location"] == "topleft"
    side_data = {}
    for each in video["side_data_list"] + video["frames"][0]["side_data_list"]:
        side_data |= each
    assert round(side_data["rotation"]) == 90
    assert (side_data["max_content"], side_data["max_average"]) == (1000, 400)
    assert (side_data["red_x"], side_data["min_luminance"]) == ("34000/50000", "50/10000")
    lost = about_writing(cli("denoise", "in.mp4", "out.y4m", *QUICK))
    assert "the rotation" in lost and "the HDR mastering display" in lost


def test_hdr10_survives_a_change_of_codec(cli):
    ffmpeg(f"{PICTURE} {HDR10} in.mp4")
    for source, target in ("in.mp4", "av1.webm"), ("av1.webm", "hevc.mov"):
        assert "drops" not in about_writing(cli("denoise", source, target, *QUICK))
    assert picture_facts("hevc.mov") == picture_facts("in.mp4")
    side_data = probe("hevc.mov")["streams"][0]["frames"][0]["side_data_list"]
    assert any(each.get("max_luminance") == "10000000/10000" for each in side_data)


@pytest.mark.parametrize("order", "tb")
def test_y4m_gets_the_field_order_and_the_aspect_ratio(cli, order):
    ffmpeg(f"{PICTURE} -vf setsar=4/3,setfield={order}ff -flags +ildct in.mp4")
    cli("denoise", "in.mp4", "out.y4m", *QUICK)
    assert f" F25:1 I{order} A4:3 ".encode() in Path("out.y4m").read_bytes()[:60]
    cli("denoise", "out.y4m", "out.mp4", *QUICK)
    assert probe("out.mp4")["streams"][0]["field_order"] == order * 2


def test_alpha_is_copied(cli):
    alpha = "format=yuva420p,geq=lum='p(X,Y)':a='128+4*mod(X*X*7+Y*Y*13+N*5,9)'"
    ffmpeg(f'{PICTURE} -vf "{alpha}" -c:v libvpx-vp9 -cpu-used 8 in.webm')
    cli("denoise", "in.webm", "out.mkv", *QUICK, "--quality", 100)
    before, after = (
        ffmpeg(f"-c:v libvpx-vp9 -i {name} -vf alphaextract -f rawvideo -")
        for name in ("in.webm", "out.mkv")
    )
    assert before == after and len(set(before)) > 5


@pytest.mark.parametrize(
    ("making", "target"),
    [
        ("-vf settb=1/9000,setpts=N*360+N*N*31 -enc_time_base:v 1/9000", "out.mp4"),
        ("-vf settb=1/9000,setpts=N*360+N*N*31 -enc_time_base:v 1/9000", "out.mkv"),
        ("-vf setpts=PTS+2 -output_ts_offset 3", "out.mov"),
        ("cut", "out.mp4"),
    ],
)
def test_each_frame_keeps_its_time_against_the_sound(cli, making, target):
    if making == "cut":  # An edit list then hides the first frames, and part of the sound.
        ffmpeg(f"{PICTURE} {SOUND} whole.mp4")
        ffmpeg("-ss 0.08 -i whole.mp4 -c copy in.mp4")
    else:
        ffmpeg(f"{PICTURE} {SOUND} -fps_mode passthrough {making} in.mp4")
    cli("denoise", "in.mp4", target, *QUICK)
    (video, sound), (new_video, new_sound) = (probe(n)["streams"] for n in ("in.mp4", target))
    hashes, new_hashes = ([p["data_hash"] for p in s["packets"]] for s in (sound, new_sound))
    assert new_hashes == hashes
    last, new_last = (float(s["packets"][-1]["pts_time"]) for s in (sound, new_sound))
    tolerance = 1.1e-3 if target == "out.mkv" else 1e-4
    assert times(new_video) - new_last == pytest.approx(times(video) - last, abs=tolerance)
    # Matroska has no negative times, so there all tracks move by the sound's priming samples.
    assert new_last == pytest.approx(last, abs=0.022 if target == "out.mkv" else tolerance)


def write_film(name):
    """Write a video with two sound tracks, subtitles, a chapter and a cover."""
    Path("s.srt").write_text("1\n00:00:00,040 --> 00:00:00,200\nHello\n")
    Path("chapters.txt").write_text(CHAPTERS)
    ffmpeg(f"{PICTURE} -frames:v 1 cover.png")
    own = {
        ".mkv": "-c:s srt -attach s.srt -metadata:s:t:0 mimetype=text/plain "
        "-attach cover.png -metadata:s:t:1 mimetype=image/png",
        ".mp4": "-c:s mov_text -map 5 -c:v:1 png -disposition:v:1 attached_pic "
        "-metadata:s:v:0 timecode=01:00:00:00",
    }[name[-4:]]
    ffmpeg(
        f"{PICTURE} {SOUND} {SOUND} -i s.srt -i chapters.txt -i cover.png "
        "-map 0 -map 1 -map 2 -map 3 -map_metadata 4 -c:a aac -metadata:s:a:1 language=fra "
        f"-disposition:a:1 comment -disposition:s forced {own} {name}"
    )


@pytest.mark.parametrize("name", ["in.mkv", "in.mp4"])
def test_the_other_tracks_are_copied(cli, name):
    def tracks(facts):
        return [
            (
                stream.get("codec_name"),
                stream["disposition"],
                [stream.get("tags", {}).get(key) for key in ("language", "filename", "timecode")],
                [
                    (p.get("pts_time"), p["data_hash"])
                    for p in stream["packets"]
                    if p["size"] != "2"
                ],
            )
            for stream in facts["streams"][1:]
        ]

    write_film(name)
    assert not about_writing(cli("denoise", name, f"out{name[2:]}", *QUICK))
    before, after = probe(name), probe(f"out{name[2:]}")
    assert tracks(after) == tracks(before) and len(tracks(before)) >= 5
    assert [(c["end_time"], c["tags"]) for c in after["chapters"]] == [
        ("0.200000", {"title": "One"})
    ]
    assert after["format"]["tags"]["title"] == "Night"


@pytest.mark.parametrize(
    ("target", "codecs", "named"),
    [
        ("out.webm", "vp9 opus opus", ["re-encodes sound track 2 (aac, fra) as opus", "cover art"]),
        ("out.avi", "h264 aac aac", ["subtitle track 3 (subrip)", "chapters", "attachment s.srt"]),
        ("out.y4m", "rawvideo", ["sound track 1 (aac)", "chapters"]),
    ],
)
def test_what_does_not_fit_is_named(cli, target, codecs, named):
    write_film("in.mkv")
    said = about_writing(cli("denoise", "in.mkv", target, *QUICK))
    assert all(words in said for words in named), said
    streams = probe(target)["streams"]
    assert [stream["codec_name"] for stream in streams] == codecs.split()
    assert times(streams[0]) == pytest.approx(np.arange(6) / 25, abs=0.01)


def test_every_route_gives_the_samples_of_the_array(cli):
    clip = as_bytes(noisy(np.stack([scene(48, 64)] * 5)))
    expected = pnlm.denoise(clip, stack="time").ravel()
    write_grey("in.mkv", clip)
    ffmpeg("-i in.mkv in.y4m")
    for source, target in ("in.mkv", "out.mkv"), ("in.mkv", "out.y4m"), ("in.y4m", "out.avi"):
        said = cli("denoise", source, target, *["--quality", 100] * (source == "in.y4m")).err
        assert (samples(target, "gray") == expected).all()
    sigma = json.loads(cli("estimate", "in.mkv", "--json").out)["sigma"]
    assert sigma > 1 and f"sigma {sigma:.4g}" in said
    assert "warning" not in cli("preview", "in.mkv").err


def test_quality_trades_size_for_fidelity(cli):
    ffmpeg(f"{PICTURE} in.mp4")
    cli("denoise", "in.mp4", "exact.y4m", *QUICK)
    errors, sizes = [], []
    for flags in ["--quality", 30], [], ["--quality", 100]:
        cli("denoise", "in.mp4", "out.mp4", *QUICK, *flags)
        errors.append(rms(samples("out.mp4", "yuv420p"), samples("exact.y4m", "yuv420p")))
        sizes.append(os.path.getsize("out.mp4"))
    assert errors[0] > 2 * errors[1] > errors[2] == 0 and sizes == sorted(sizes)
    cli("denoise", "in.mp4", "same.mp4", "--strength", 0)
    assert Path("same.mp4").read_bytes() == Path("in.mp4").read_bytes()


@pytest.mark.parametrize("name", ["in.mp4", "in.mkv", "in.avi"])
def test_frames_can_be_read_in_any_order(cli, name):
    ffmpeg(f"-f lavfi -i testsrc2=s=64x48:d=0.8 -g 6 -bf 2 {name}")
    expected = samples(name, "yuv420p").reshape(20, -1)[:, : 48 * 64]
    with open_picture(name) as picture:
        luma = picture.frames[::3]
        assert len(luma) == 20
        for number in np.random.default_rng(0).permutation(20):
            assert (luma[number].read().ravel() == expected[number]).all(), number


@pytest.mark.parametrize("turn", ["-display_rotation 90", "-display_rotation 270 -display_hflip"])
def test_the_preview_is_turned_as_a_player_would(cli, turn):
    write_grey("flat.mov -c:v png", as_bytes(noisy(scene(48, 64)))[None])
    ffmpeg(f"{turn} -i flat.mov -c copy in.mov")
    with open_picture("in.mov") as picture:
        turned = orientation.from_exif(picture.metadata.exif)
        shown = orientation.upright(picture.frames[0].read(), turned)
    assert shown.shape[0] == 64 and (shown.ravel() == samples("in.mov", "gray")).all()


@pytest.mark.parametrize(
    ("name", "muxing"),
    [
        ("in.mp4", ""),
        ("in.mov", "-movflags faststart"),
        ("in.mkv", ""),
        ("in.mkv", "-live 1"),
        ("in.avi", ""),
        ("in.y4m", ""),
    ],
)
def test_a_truncated_file_gives_one_line_and_no_output(cli, name, muxing):
    ffmpeg(f"{PICTURE} {muxing} {name}")
    cli("denoise", name, "out.mkv", *QUICK)
    old = Path("out.mkv").read_bytes()
    os.truncate(name, os.path.getsize(name) * 7 // 10)
    (line,) = cli("denoise", name, "out.mkv", *QUICK, code=1).lines
    assert f"{name}: " in line and "truncated" in line
    assert sorted(os.listdir()) == [name, "out.mkv"] and Path("out.mkv").read_bytes() == old


@pytest.mark.parametrize(
    ("target", "room"), [("out.mp4", 10), ("out.mp4", 9000), ("out.avi", 50_000)]
)
def test_a_full_disk_gives_one_line_and_no_output(cli, monkeypatch, target, room):
    class SmallDisk(io.FileIO):
        def write(self, data):
            if self.tell() + len(data) > room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return super().write(data)

    ffmpeg("-f lavfi -i testsrc2=s=64x48:d=1,noise=alls=30:allf=t -c:v ffv1 in.mkv")
    monkeypatch.setattr(Path, "open", lambda path, mode: SmallDisk(path, mode))
    (line,) = cli("denoise", "in.mkv", target, *QUICK, code=1).lines
    assert f"{target}: " in line and "disk is full" in line and os.listdir() == ["in.mkv"]


@not_on_windows("signals between processes")
def test_ctrl_c_leaves_no_output(cli):
    frame = b"FRAME\n" + as_bytes(noisy(scene(48, 64))).tobytes()
    command = ["pnlm", "denoise", "-", "out.mp4", *map(str, QUICK)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(b"YUV4MPEG2 W64 H48 F25:1 Cmono\n" + frame * 20)
        process.stdin.flush()
        while not os.listdir() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=60) == -signal.SIGINT
    assert not os.listdir()


def test_refusals(cli, monkeypatch):
    def refusal(*arguments, code=1):
        return cli("denoise", *arguments, code=code).lines[-1]

    ffmpeg(f"{PICTURE} in.mp4")
    ffmpeg(f"{SOUND} sound.mp4")
    ffmpeg(f"{PICTURE} -frames:v 1 still.png")
    Path("two.h264").write_bytes(
        ffmpeg(f"{PICTURE} -f h264 -") + ffmpeg(f"{PICTURE} -s 32x32 -f h264 -")
    )
    ffmpeg("-i two.h264 -c copy two.avi")
    inputs = sorted(os.listdir())
    assert "has no video track" in refusal("sound.mp4", "out.mp4")
    assert "only from a video" in refusal("still.png", "out.mp4")
    assert "planes of different sizes" in refusal("in.mp4", "out.tif")
    assert "to 32 × 32" in refusal("two.avi", "out.mp4")
    assert "--max-pixels" in refusal("in.mp4", "out.mp4", "--max-pixels", 100)
    assert "--dtype" in refusal("in.mp4", "out.mp4", "--dtype", "float32")
    assert "--residual" in refusal("in.mp4", "out.mp4", "--residual", "r.tif")
    assert "--overwrite" in refusal("in.mp4", "in.mp4", code=2)
    assert sorted(os.listdir()) == inputs
    before = picture_facts("in.mp4"), samples("in.mp4")
    cli("denoise", "in.mp4", "in.mp4", "--overwrite", *QUICK)
    assert picture_facts("in.mp4") == before[0] and rms(samples("in.mp4"), before[1]) > 0.2

    for module in [name for name in sys.modules if name.startswith("pnlm_cli.formats.video.")]:
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setitem(sys.modules, av.__name__, None)
    assert "needs the extra pnlm[video]" in refusal("in.mp4", "out.mp4")


def test_batch_takes_videos_only_if_asked(cli):
    os.mkdir("in")
    ffmpeg(f"{PICTURE} in/a.mp4 -frames:v 1 in/b.png")
    for flags in [], ["--glob", "*"]:
        said = cli("batch", "in", "out", *flags).err
        assert os.listdir("out") == ["b.png"] and "1 passed over (1 .mp4)" in said
    cli("batch", "in", "out", "--glob", "*.mp4", *QUICK)
    assert picture_facts("out/a.mp4") == picture_facts("in/a.mp4")


def test_the_progress_bar_follows_the_frames(cli, monkeypatch):
    steps = []
    ffmpeg(f"{PICTURE} in.mkv in.y4m")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar, step: steps.append(step))
    for name in "in.mkv", "in.y4m":
        cli("denoise", name, f"out{name[2:]}", *QUICK)
    assert steps == pytest.approx([1 / 6] * 12)


def test_a_long_video_takes_no_more_memory(cli):
    peaks = []
    for seconds in 0.1, 2, 6:
        ffmpeg(f"-f lavfi -i testsrc2=s=64x48:d={seconds} -f lavfi -i sine=d={seconds} in.mp4")
        tracemalloc.start()
        cli("denoise", "in.mp4", "out.mkv", "--sigma", 0, "--stack", "planes")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.3 * 100 * 64 * 48 * 1.5
