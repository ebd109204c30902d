"""The live preview's server: what it serves, what it refuses, and when it stops working."""

import contextlib
import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import vendors
from astropy.io import fits
from scenes import as_bytes, grainy, noisy, photo, scene
from systems import not_on_windows

from pnlm.options import Options
from pnlm_cli.formats.table import FORMATS
from pnlm_cli.preview.document import Document
from pnlm_cli.preview.live import LivePreview
from pnlm_cli.preview.page import Request
from pnlm_cli.preview.server import Server
from pnlm_cli.read.opening import open_picture
from pnlm_cli.read.settings import Settings

DEFAULTS = {"preset": "balanced", "strength": 1, "chroma": 1, "keep_grain": 0}
BOX = {"left": 11, "top": 7, "width": 40, "height": 30}
PART = np.s_[7:37, 11:51]


@contextlib.contextmanager
def serving(answer):
    with Server(answer) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextlib.contextmanager
def opened(name, **options):
    with open_picture(name) as picture:
        settings = Settings(Options(**options), stack_is_stated="stack" in options)
        document = Document(picture, settings.options_for(FORMATS[picture.format], picture))
        yield LivePreview(Request(name, [], None, []), document)


@contextlib.contextmanager
def previewing(name, **options):
    with opened(name, **options) as live, serving(live.answer) as server:
        yield server.url


def fetch(url, path=None, method="GET", **headers):
    address = urlsplit(url)
    with contextlib.closing(http.client.HTTPConnection(address.netloc, timeout=120)) as connection:
        connection.request(method, path or f"{address.path}?{address.query}", headers=headers)
        response = connection.getresponse()
        return response.status, response.read()


def query(**changes):
    return {"channel": 0, "plane": 0, "factor": 1} | DEFAULTS | BOX | changes


def view(url, **changes):
    """Return the samples before and after."""
    status, body = fetch(f"{url}view?{urlencode(query(**changes))}")
    assert status == 200, body
    start = 4 + int.from_bytes(body[:4], "little")
    facts, arrays = json.loads(body[4:start]), []
    for dtype in facts["types"]:
        values = np.frombuffer(body, dtype, np.prod(facts["shape"]), start)
        arrays.append(values.reshape(facts["shape"]).squeeze())
        start += values.nbytes + -values.nbytes % 4
    return arrays


def test_a_view_is_that_part_of_what_denoise_writes(cli):
    iio.imwrite("in.png", image := as_bytes(grainy(scene(96, 128, 3))))
    with previewing("in.png") as url:
        for settings in {}, {"strength": 1.6, "chroma": 2}, {"preset": "best", "keep_grain": 0.3}:
            flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
            cli("denoise", "in.png", "out.png", *flags)
            before, after = view(url, **settings)
            assert (before == image[PART]).all() and (after == iio.imread("out.png")[PART]).all()


def test_any_plane_and_channel_of_a_stack(cli):
    sigmas = np.array([10, 30])[:, None, None]
    stack = np.rint(noisy(np.broadcast_to(scene() + 900, (5, 2, 64, 80)), sigmas)).astype("u2")
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    cli("denoise", "in.tif", "out.tif", "--stack", "volume")
    with previewing("in.tif", stack="volume") as url:
        for plane, channel in (0, 0), (3, 1):
            _, after = view(url, plane=plane, channel=channel)
            assert (after == tifffile.imread("out.tif")[plane, channel][PART]).all()


@pytest.mark.parametrize("scan", ["p", "t"])
def test_each_component_of_a_video(cli, scan):
    planes = as_bytes(noisy(np.broadcast_to(scene(), (6, 3, 64, 80)), 10))
    frames = b"".join(b"FRAME\n" + frame.tobytes() for frame in planes)
    Path("in.y4m").write_bytes(f"YUV4MPEG2 W80 H64 F25:1 I{scan} C444\n".encode() + frames)
    cli("denoise", "in.y4m", "out.y4m", "--chroma", 1.5, "--keep-grain", 0.2)
    body = np.frombuffer(Path("out.y4m").read_bytes().split(b"\n", 1)[1], np.uint8)
    written = body.reshape(6, -1)[:, len("FRAME\n") :].reshape(planes.shape)
    with previewing("in.y4m") as url:
        assert view(url)[1].shape == (30, 40, 3)
        for component in range(3):
            _, after = view(url, plane=2, channel=1 + component, chroma=1.5, keep_grain=0.2)
            assert (after == written[2, component][PART]).all()


def test_a_raw_file_is_shown_developed(cli):
    vendors.write_dng("in.dng", np.rint(noisy(vendors.BLACK + 8 * scene(96, 128), 40)).astype("u2"))
    cli("denoise", "in.dng", "out.tif", "--keep-grain", 0.3)
    with previewing("in.dng") as url:
        upright = np.rot90(tifffile.imread("out.tif"), -1)  # The DNG's orientation is 6.
        assert (view(url, keep_grain=0.3)[1] == upright[PART]).all()


def test_fits_is_shown_with_its_first_row_at_the_bottom(cli):
    fits.writeto("in.fits", noisy(scene()).astype("f4"))
    cli("denoise", "in.fits", "out.fits")
    with previewing("in.fits") as url:
        assert (view(url)[1] == fits.getdata("out.fits")[::-1][PART]).all()


def test_refusals(cli):
    iio.imwrite("in.png", photo())
    Path("secret.txt").write_text("secret")
    with previewing("in.png") as url:
        path, port = urlsplit(url).path, urlsplit(url).port
        assert fetch(url)[0] == fetch(url, Host=f"localhost:{port}")[0] == 200
        for host in "example.com", f"example.com:{port}", f"127.0.0.1.example.com:{port}", "":
            assert fetch(url, Host=host)[0] == 403
        for wrong in "/", "/view", path[:-2] + "/", path.swapcase(), "/%C3%A9/", "/secret.txt":
            assert fetch(url, wrong)[0] == 403
        for name in "secret.txt", "in.png", "../secret.txt", Path("secret.txt").absolute():
            assert fetch(url, f"{path}{name}") == (404, b"there is no such resource")
        for method in "POST", "PUT", "DELETE":
            assert fetch(url, method=method)[0] == 501
        wrong_values = {"width": 10**9}, {"left": -1}, {"plane": 1}, {"channel": "x"}, {"factor": 0}
        for change in *wrong_values, {"preset": "../x"}, {"strength": "nan"}, {"keep_grain": 2}:
            assert fetch(f"{url}view?{urlencode(query(**change))}")[0] == 400
        assert view(url)[1].shape == (30, 40, 3)


def test_each_server_has_its_own_token_on_the_loopback_address():
    with serving(None) as first, serving(None) as second:
        assert first.socket.getsockname()[0] == "127.0.0.1"
        assert len(first.token) >= 32 and first.token != second.token


def test_the_server_notices_that_a_request_was_abandoned():
    started, cancelled = threading.Event(), threading.Event()

    def answer(resource, query, checkpoint):
        checkpoint()
        started.set()
        try:
            while not cancelled.wait(0.005):
                checkpoint()
        except ConnectionError:
            cancelled.set()
            raise

    with serving(answer) as server:
        with socket.create_connection(server.server_address) as connection:
            request = f"GET /{server.token}/ HTTP/1.1\r\nHost: {server.hosts[0]}\r\n\r\n"
            connection.sendall(request.encode())
            assert started.wait(60) and not cancelled.is_set()
        assert cancelled.wait(60)


def test_a_cancelled_request_stops_between_tiles(cli):
    iio.imwrite("in.png", as_bytes(noisy(np.tile(scene(), (2, 60)))))
    calls = []

    def checkpoint(allowed):
        calls.append(None)
        if len(calls) > allowed:
            raise ConnectionAbortedError

    with opened("in.png", sigma=20, threads=1) as live:
        whole = query(left=0, top=0, width=4800, height=128, preset="fast")
        live.answer("view", whole, lambda: checkpoint(10**6))
        assert len(calls) > 4
        calls.clear()
        with pytest.raises(ConnectionAbortedError):
            live.answer("view", whole, lambda: checkpoint(2))
        assert len(calls) == 3


@not_on_windows("signals between processes")
def test_the_command_writes_no_file_and_ends_on_ctrl_c(cli):
    iio.imwrite("in.png", photo())
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-m", "pnlm_cli", "preview", "in.png", "--live"]
    with subprocess.Popen(command, **pipes) as process:
        try:
            url = process.stdout.readline().strip()
            assert url.startswith("http://127.0.0.1:") and view(url)[1].shape == (30, 40, 3)
        finally:
            process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == -signal.SIGINT and os.listdir() == ["in.png"]
    with pytest.raises(ConnectionRefusedError):
        fetch(url)
