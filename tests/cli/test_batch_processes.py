"""A long batch runs in forked processes, which give the same files and leave nothing behind."""

import errno
import logging
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from pnlm_cli.jobs import batch
from pnlm_cli.write.atomic import replacing

pytestmark = pytest.mark.skipif(not batch.CAN_FORK, reason="only Linux forks")
FLAGS = "--sigma", "9", "--preset", "fast", "--threads", "2"
NAMES = [f"{number:02}.npy" for number in range(13)]
# Every file but the first stops for good, while its output is unfinished.
STALLING = """
import os, sys, time
from pnlm_cli import __main__
from pnlm_cli.formats.science import npy
write, parent = npy.write, os.getpid()
stalling = lambda *given: write(*given) if os.getpid() == parent else time.sleep(60)
npy.CODEC = npy.CODEC._replace(write=stalling)
__main__.main()
"""


@pytest.fixture(autouse=True)
def folder(cli):
    os.mkdir("in")
    for seed, name in enumerate(NAMES):
        np.save(f"in/{name}", np.random.default_rng(seed).normal(80, 9, (24, 32)))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def before_each_file(monkeypatch, action):
    def denoise_file(source, *others):
        action(Path(source).name)
        return original(source, *others)

    original = batch.denoise_file
    monkeypatch.setattr(batch, "denoise_file", denoise_file)


def test_processes_give_the_same_files_and_messages_as_threads(cli, monkeypatch):
    def leave_traces(name):
        Path(f"{os.getpid()}.pid").touch()
        if name > NAMES[0]:
            logging.getLogger("pnlm.test").warning("said %s", "once")

    Path("in/07.npy").write_bytes(b"\x93NUMPY broken")
    before_each_file(monkeypatch, leave_traces)
    forked = cli("batch", "in", "forked", *FLAGS, "-q", code=1)
    assert len(list(Path().glob("*.pid"))) == 4
    monkeypatch.setattr(batch, "CAN_FORK", False)
    threaded = cli("batch", "in", "threaded", *FLAGS, "-q", code=1)
    assert sorted(forked.lines) == sorted(threaded.lines) and len(forked.lines) == 2
    assert contents("forked") == contents("threaded") and len(contents("forked")) == 12


def test_a_process_that_dies_fails_only_its_file(cli, monkeypatch):
    parent = os.getpid()

    def die_in_four_files(name):
        if name in NAMES[3:7] and os.getpid() != parent:
            with replacing(f"out/{name}"):
                os.kill(os.getpid(), signal.SIGKILL)

    before_each_file(monkeypatch, die_in_four_files)
    done = cli("batch", "in", "out", *FLAGS, code=1)
    assert done.err.count("died (Killed)") == 4 and "9 denoised" in done.err
    assert sorted(os.listdir("out")) == NAMES[:3] + NAMES[7:]


def test_a_batch_goes_on_where_no_process_can_be_made(cli, monkeypatch):
    def refuse():
        raise OSError(errno.EAGAIN, os.strerror(errno.EAGAIN))

    monkeypatch.setattr(os, "fork", refuse)
    cli("batch", "in", "out", *FLAGS)
    assert sorted(os.listdir("out")) == NAMES


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_the_processes_end_with_the_command_and_remove_their_files(name):
    number = getattr(signal, name)
    command = [sys.executable, "-c", STALLING, "batch", "in", "out", *FLAGS]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    while len(list(Path().glob("out/.pnlm-*"))) < 3 and process.poll() is None:
        time.sleep(0.02)
    # A terminal sends Ctrl-C to the whole group.
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    assert process.wait() == -number
    if number != signal.SIGKILL:
        assert len(os.listdir("out")) == 1
    messages = process.communicate()[1]  # The pipe ends only when the last process has.
    assert len(os.listdir("out")) == 1
    assert messages.count("interrupted") == (number != signal.SIGKILL) and "error" not in messages
