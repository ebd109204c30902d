import json
import os
import signal
import sys
import threading
import time
from pathlib import Path

import dask
import dask.array as da
import distributed
import imageio.v3 as iio
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scenes import grainy, noisy, photo, scene
from systems import not_under_wine

import pnlm
from pnlm_cli.jobs import store


@given(
    st.sampled_from(["balanced", "fast", "best", "paper"]),
    st.integers(1, 70),
    st.integers(9, 230),
    st.sampled_from([None, 4, 20]),
)
def test_any_chunks_give_the_in_memory_result(preset, height, width, sigma):
    image = noisy(scene(45, 230))
    lazy = pnlm.denoise(da.from_array(image, (height, width)), sigma, preset=preset)
    assert (lazy.compute() == pnlm.denoise(image, sigma, preset=preset)).all()


@pytest.mark.parametrize("preset", ["balanced", "best"])
def test_chunks_with_a_pyramid_holes_and_impulses(preset):
    image = grainy(scene(40, 1100, 3), 8, 1.5)
    image[5:20, 395:403] = np.nan
    options = {"preset": preset, "impulses": True, "noise": "camera"}
    lazy = pnlm.denoise(da.from_array(image, (40, 397, 1)), **options)
    assert lazy.chunks[2] == (1, 1, 1)
    assert np.array_equal(lazy.compute(), pnlm.denoise(image, **options), equal_nan=True)


@pytest.mark.parametrize("stack", ["planes", "volume", "time"])
@pytest.mark.parametrize("sigma", [20, np.linspace(0, 30, 50)], ids=["sigma", "map"])
def test_stacks_in_chunks(stack, sigma):
    image = noisy(np.broadcast_to(scene(30, 50), (5, 11, 30, 50)))
    lazy = pnlm.denoise(da.from_array(image, (3, 5, 30, 25)), sigma, stack=stack)
    assert (lazy.compute() == pnlm.denoise(image, sigma, stack=stack)).all()


def test_it_is_lazy_and_measures_once():
    computed = []

    def counting(graph, keys, **how):
        computed.append(keys)
        return dask.get(graph, keys)

    image = da.from_array(photo(), (32, 40, 3))
    with dask.config.set(scheduler=counting):
        assert isinstance(pnlm.denoise(image, 20), da.Array) and not computed
        assert isinstance(pnlm.denoise(image), da.Array) and len(computed) == 1


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(store, "BLOCK_SAMPLES", 1000)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(cli, small_blocks, version):
    image = noisy(
        np.broadcast_to(scene(), (2, 6, 64, 80)), np.array([5, 25])[:, None, None, None]
    ).astype("f4")
    scales = {
        "multiscales": [{"axes": [{"name": name} for name in "czyx"], "datasets": [{"path": "0"}]}]
    }
    root = zarr.create_group("in.zarr", zarr_format=version, attributes=scales)
    root.create_array("0", data=image, chunks=(1, 2, 32, 32), attributes={"unit": "µm"})
    root.create_group("labels").create_array("cells", data=photo(None))
    cli("denoise", "in.zarr", "out.zarr/", "--stack", "volume")
    out = zarr.open_group("out.zarr", mode="r")
    assert out.attrs["pnlm"].startswith("Denoised with pnlm")
    assert (dict(out.attrs), dict(out["0"].attrs), out["0"].chunks) == (
        scales | {"pnlm": out.attrs["pnlm"]},
        {"unit": "µm"},
        (1, 2, 32, 32),
    )
    assert all((out["0"][c] == pnlm.denoise(image[c], stack="volume")).all() for c in (0, 1))
    assert (out["labels/cells"][:] == photo(None)).all()


def test_a_failed_store_is_never_taken_for_a_finished_one(cli, small_blocks):
    zarr.create_array("in.zarr", data=photo(None, size=(64, 400)), chunks=(32, 16))
    os.mkdir("mine.zarr")
    Path("mine.zarr/thesis.txt").touch()
    assert "not a Zarr store" in cli("denoise", "in.zarr", "mine.zarr", code=1).err
    cli("denoise", "in.zarr", "out.zarr", "--sigma", 20)
    Path("in.zarr/c/1/7").write_text("damaged")
    assert "damaged" in cli("denoise", "in.zarr", "out.zarr", "--sigma", 9, code=1).err
    assert sorted(os.listdir()) == ["in.zarr", "mine.zarr", "out.zarr"]
    assert (zarr.open("out.zarr")[:] == pnlm.denoise(photo(None, size=(64, 400)), 20)).all()


def test_without_the_extra_the_error_gives_the_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    assert 'pip install ".[dask]"' in cli("denoise", "in.zarr", "out.zarr", code=1).err


@not_under_wine("hangs when Dask starts a local cluster")
def test_a_cluster_survives_the_loss_of_a_worker(cli, small_blocks):
    image = photo(None, size=(400, 400))
    expected = pnlm.denoise(image, 20)
    os.mkdir("in")
    for number in range(60):
        iio.imwrite(f"in/{number}.png", image)
    zarr.create_array("in.zarr", data=image, chunks=(200, 100))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster:
        address, done_at_kill = cluster.scheduler_address, []

        def kill_one():
            deadline = time.monotonic() + 60
            while len(done := list(Path().glob("out/*.png"))) < 4 and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(cluster.workers[0].pid, getattr(signal, "SIGKILL", signal.SIGTERM))
            done_at_kill.append(len(done))

        cli("denoise", "in.zarr", "out.zarr", "--sigma", 20, "--scheduler", address)
        killer = threading.Thread(target=kill_one)
        killer.start()
        cli("batch", "in", "out", "--sigma", 20, "--scheduler", address, "--report", "r.jsonl")
        killer.join()
    assert (zarr.open("out.zarr")[:] == expected).all()
    assert done_at_kill[0] < 60 and len(os.listdir("out")) == 60
    assert all((iio.imread(path) == expected).all() for path in Path("out").iterdir())
    assert [json.loads(line)["status"] for line in Path("r.jsonl").read_text().splitlines()] == [
        "ok"
    ] * 60


@not_under_wine("hangs when Dask starts a local cluster")
def test_a_cluster_without_workers_says_so_and_waits(cli, monkeypatch):
    monkeypatch.setattr("pnlm_cli.jobs.cluster.WORKER_WAIT_SECONDS", 0.1)
    os.mkdir("in")
    iio.imwrite("in/a.png", photo())
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=0, protocol="tcp", **local) as cluster:
        threading.Timer(2, cluster.scale, [1]).start()
        said = cli("batch", "in", "out", "--scheduler", cluster.scheduler_address).err
    assert "no workers" in said and "1 denoised" in said
