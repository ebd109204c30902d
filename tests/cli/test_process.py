"""What only a real process shows: start-up, pipes, signals, and the examples."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from processes import call
from scenes import photo
from systems import linux_only, not_on_windows

import pnlm
from pnlm_kernels.runtime.linker import IS_TESTED_PLATFORM

EXAMPLES = Path(__file__).parents[2] / "examples"
PNLM = [sys.executable, "-m", "pnlm_cli"]
SMALL = ["denoise", "in.png", "out.png", "--sigma", "20", "--preset", "paper"]


@pytest.fixture(autouse=True)
def sample(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    iio.imwrite("in.png", photo(None))


def imported(*arguments):
    lines = call(*PNLM, *arguments, PYTHONPROFILEIMPORTTIME="1").stderr.splitlines()
    return {line.split("|")[-1].strip().split(".")[0] for line in lines}


def test_help_and_warm_starts_import_little():
    assert {"click", "numpy", "numba"} & imported("denoise", "--help") == {"click"}
    call(*PNLM, *SMALL)
    needed = {"numpy"} if IS_TESTED_PLATFORM else {"numpy", "numba", "scipy"}
    assert {"numpy", "numba", "scipy", "PIL", "tifffile"} & imported(*SMALL) == needed


@not_on_windows("POSIX shell")
@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("pnlm denoise in.png out.png <&- >&- 2>&-", 0),
        ("pnlm denoise - out.png <&-", 1),
        ("pnlm denoise in.png - >&-", 1),
        pytest.param("pnlm estimate in.png >/dev/full", 1, marks=linux_only),
        ("cp in.png 写真.png; PYTHONIOENCODING=cp1252 pnlm estimate 写真.png", 0),
    ],
)
def test_odd_streams(line, code):
    done = subprocess.run(["bash", "-c", line], capture_output=True, text=True)
    assert (
        done.returncode == code
        and "unexpected" not in done.stderr
        and "Traceback" not in done.stderr
    )


@not_on_windows("SIGHUP")
def test_a_hang_up_leaves_no_part_file():
    os.mkdir("out")
    process = start_long_run("denoise", "in/a.npy", "out/a.npy")
    process.send_signal(signal.SIGHUP)
    assert process.wait() == -signal.SIGHUP and not os.listdir("out")


def test_stdin_to_stdout():
    command = [*PNLM, "denoise", "-", "-", "--format", "bmp", "--sigma", "20"]
    done = subprocess.run(
        command, input=Path("in.png").read_bytes(), capture_output=True, check=True
    )
    assert (iio.imread(done.stdout, extension=".bmp") == pnlm.denoise(photo(None), 20)).all()


@pytest.mark.parametrize(
    "arguments", ["denoise big.npy - --sigma 9 --preset fast", "estimate in.png"]
)
def test_a_closed_pipe_is_not_an_error_of_the_disk(arguments):
    np.save("big.npy", photo(size=(300, 300)))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*PNLM, *arguments.split()], **pipes) as process:
        process.stdout.close()
        assert b"error" not in process.stderr.read().lower() and process.wait() == 1


def start_long_run(*arguments, **how):
    os.mkdir("in")
    np.save("in/a.npy", photo(None, size=(1500, 1500)))
    process = subprocess.Popen([*PNLM, *arguments, "--sigma", "20", "--method", "pnlem"], **how)
    while not list(Path().glob("out/.pnlm-*")) and process.poll() is None:
        time.sleep(0.02)
    return process


@not_on_windows("pseudo-terminals")
def test_a_terminal_gets_a_bar_and_ctrl_c_leaves_what_was_there():
    import pty
    import termios

    os.mkdir("out")
    Path("out/a.npy").write_text("old")
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    process = start_long_run(
        "denoise", "in/a.npy", "out/a.npy", "--search-size", "11", stderr=terminal
    )
    os.close(terminal)
    shown = b""
    while b"%|" not in shown:
        shown += os.read(screen, 999)
    process.send_signal(signal.SIGINT)
    assert process.wait() == -signal.SIGINT  # which a shell reports as 130
    assert os.listdir("out") == ["a.npy"] and Path("out/a.npy").read_text() == "old"


def test_a_killed_batch_leaves_no_partial_image_and_resumes():
    process = start_long_run("batch", "in", "out")
    time.sleep(0.5)
    process.kill()
    process.wait()
    assert [name.endswith(".part") for name in os.listdir("out")] == [True]
    call(*PNLM, "batch", "in", "out", "--preset", "fast")
    assert os.listdir("out") == ["a.npy"]


@not_on_windows("POSIX shell")
def test_shell_examples():
    call("sh", EXAMPLES / "loop.sh", ".", "clean")
    assert (iio.imread("clean/in.png") == pnlm.denoise(photo(None), 30)).all()
    before, after = re.findall(r"PSNR (\S+)", call("sh", EXAMPLES / "demo.sh").stdout)
    assert float(after) > float(before) + 10
    assert Path("before-after.png").exists()


@not_on_windows("POSIX shell")
def test_cluster_example():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    call("sh", EXAMPLES / "cluster.sh", ".", "clean", str(port))
    assert (iio.imread("clean/in.png") == pnlm.denoise(photo(None))).all()


@pytest.mark.parametrize(
    ("name", "last"), [("arrays", "poisson"), ("stacks", "time:"), ("lazy", "20.0 -> 0.")]
)
def test_python_examples(name, last):
    assert last in call(sys.executable, EXAMPLES / f"{name}.py").stdout.splitlines()[-1]
