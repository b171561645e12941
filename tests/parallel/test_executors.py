"""Tests that process pools and a loopback Dask cluster match local results and get the site once."""

import multiprocessing
import os
import socket
from concurrent.futures import ProcessPoolExecutor

import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import cdgeo
from cdgeo import CdgeoError, InputError
from cdgeo.cli import app
from cdgeo.parallel.executors import connect_dask_executor, share_large_arguments
from tests import tiny
from tests.parallel.payload import Payload, count_unpicklings

OPTIONS = {"budgets": "1.3x,1.6x,2x", **tiny.QUICK}


@pytest.fixture(scope="module")
def local_sweep():
    return cdgeo.sweep(tiny.build_site(), **OPTIONS)


@pytest.fixture(scope="module")
def client(local_sweep):  # after the local run, so that the workers find the kernels compiled
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def pool(local_sweep):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("fixture_name", ["pool", "client"])
def test_large_argument_is_sent_to_each_worker_once(fixture_name, request):
    payload = Payload()
    with share_large_arguments(request.getfixturevalue(fixture_name)) as executor:
        futures = [executor.submit(count_unpicklings, payload, key=("task", n)) for n in range(12)]
        assert [future.result() for future in futures] == [(1, ("task", n)) for n in range(12)]


def test_design_on_process_pool_matches_local_design(pool):
    options = {"tuning": {"rounds.work": 2000}, **tiny.QUICK}
    remote_plan, local_plan = (
        cdgeo.design(tiny.build_site(), executor=executor, **options) for executor in (pool, None)
    )
    assert remote_plan.roads.equals(local_plan.roads)


def test_cli_design_on_cluster_matches_local_design(client, workdir):
    command = ["design", "site.geojson", *tiny.QUICK_FLAGS, "-o"]
    for arguments in (["local"], ["remote", "--scheduler", client.scheduler.address]):
        assert CliRunner().invoke(app, command + arguments, catch_exceptions=False).exit_code == 0
    assert (workdir / "remote/roads.geojson").read_text() == (workdir / "local/roads.geojson").read_text()
    assert any(client.run(lambda dask_worker: "_call" in str(dask_worker.state.log)).values())


def test_secured_design_on_cluster_matches_local_design(client):
    options = {"aim": "secured", "warning": "8s", "tuning": {"secured.attempts": 1, "rounds.work": 1000}}
    remote_plan, local_plan = (
        cdgeo.design(tiny.build_site(), executor=executor, **options, **tiny.QUICK)
        for executor in (client, None)
    )
    assert_frame_equal(remote_plan.works, local_plan.works)


def test_dask_executor_rejects_worker_version_mismatch(client, monkeypatch):
    monkeypatch.setattr(cdgeo, "__version__", "99")
    with pytest.raises(InputError, match="Install cdgeo 99"), connect_dask_executor(client.scheduler.address):
        pass


def test_sweep_completes_after_worker_is_killed(client, local_sweep):
    killed = []

    def kill_busy_worker(stage, fraction):
        busy = [worker for worker, tasks in client.processing().items() if tasks]
        if fraction > 0 and busy and not killed:
            killed.append(client.run(os.getpid)[busy[0]])
            os.kill(killed[0], 9)

    result = cdgeo.sweep(
        tiny.build_site(), executor=client.get_executor(), progress=kill_busy_worker, **OPTIONS
    )
    assert killed and killed[0] not in client.run(os.getpid).values()
    assert_frame_equal(result.table, local_sweep.table, check_exact=True)


def test_broken_process_pool_raises_cdgeo_error():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process_pool,
        pytest.raises(CdgeoError, match="lost its workers"),
        share_large_arguments(process_pool) as executor,
    ):
        executor.submit(os._exit, 1).result()


def test_unreachable_scheduler_raises_input_error(monkeypatch):
    monkeypatch.setattr("cdgeo.parallel.executors._CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as unused_socket:
        unused_socket.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused_socket.getsockname()[1]}"
        with (
            pytest.raises(InputError, match=f"No Dask scheduler answers at {address}"),
            connect_dask_executor(address),
        ):
            pass
