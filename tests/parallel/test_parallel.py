"""Cubes and continuum on real Dask workers."""

import contextlib
import json
import socket
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
from peers import SMALL, assert_close, listing
from simulation import ALMA, Source, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.errors import DobcleanError
from casa_dobclean.parallel import cluster

pytest.importorskip("distributed")

SPECTRUM = (0.2, 0.6, 1.0, 0.0, -0.4, 0.3, 0.8, 0.5)


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    """The options of a cube, and the name of its serial run."""
    folder = tmp_path_factory.mktemp("data")
    setup = replace(ALMA, channels=(len(SPECTRUM),), integration=1800.0)
    vis = simulate(folder / "a.ms", [Source(1.0, east=3, major=2, spectrum=SPECTRUM)], setup)
    options = {"vis": vis, "imsize": 48, "cell": ALMA.cell, "specmode": "cube", "weighting": "briggs"}
    options["joint"] = False  # or so few channels would be one block, and keep one worker busy
    return options, tdobclean(imagename=folder / "serial", **options)["imagename"]


def assert_same_products(name, serial_name):
    for suffix in (".model", ".image", ".residual", ".psf", ".pb", ".mask"):
        assert_close(read_image(name + suffix), read_image(serial_name + suffix), scale=1)
    assert read_image(f"{name}.model").sum(axis=(0, 1, 2)) == pytest.approx(SPECTRUM, abs=0.02)
    assert Path(f"{name}.components.ecsv").read_text().count("\nI ") >= 7


@contextlib.contextmanager
def dask_process(program, *arguments):
    options = ["--scheduler-file", "scheduler.json", "--host", "127.0.0.1", "--no-dashboard"]
    command = [sys.executable, "-m", f"distributed.cli.{program}", *options, "--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen([*command, *arguments], stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def test_local_workers_match_the_serial_run_from_a_script_with_no_main_guard(serial):
    options, serial_name = serial
    call = f"tdobclean(imagename='a', parallel=True, nworkers=2, **{options})"
    script = f"import psutil\nfrom casa_dobclean import tdobclean\n{call}\nassert not psutil.Process().children()"
    Path("script.py").write_text(script)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert_same_products("a", serial_name)
    assert all(name.startswith(("a.", "script.py")) for name in listing())


def test_killing_a_worker_of_the_users_scheduler_loses_no_channel(serial):
    import distributed

    options, serial_name = serial
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask_process("dask_scheduler", "--port", "0"))
        file = Path("scheduler.json")
        address = json.loads(wait_for(lambda: file.exists() and file.read_text().endswith("}") and file.read_text()))
        workers = [stack.enter_context(dask_process("dask_worker", "--nthreads", "1", "--no-nanny")) for _ in "ab"]
        with contextlib.closing(distributed.Client(address["address"], set_as_default=False)) as client:
            client.wait_for_workers(2)

        def kill_one_at_work():
            busy = psutil.Process(workers[0].pid)
            wait_for(lambda: any("image.residual" in file.path for file in busy.open_files()))
            workers[0].kill()

        killer = threading.Thread(target=kill_one_at_work)
        killer.start()
        tdobclean(imagename="a", parallel=True, scheduler=address["address"], **options)
        killer.join()
        assert workers[0].poll() == -9
    assert_same_products("a", serial_name)


def test_ctrl_c_ends_the_local_workers_and_leaves_products(serial, monkeypatch):
    def interrupt(future):
        raise KeyboardInterrupt

    options, serial_name = serial
    before = psutil.Process().children()
    monkeypatch.setattr(cluster, "_result", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tdobclean(imagename="a", parallel=True, nworkers=2, **options)
    assert psutil.Process().children() == before
    assert read_image("a.model").sum() > 1
    tdobclean(imagename="a", **options)
    assert_same_products("a", serial_name)


def test_a_scheduler_that_does_not_answer(serial, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(DobcleanError, match="no Dask scheduler answers"):
            tdobclean(imagename="a", parallel=True, scheduler=f"127.0.0.1:{unused.getsockname()[1]}", **serial[0])
    assert not listing()


def test_continuum_shares_its_rows_and_outlives_a_worker(jet, monkeypatch):
    def kill_one_before_the_last_cycle(workers, task, items):
        futures = each(workers, task, items)
        if "residual" in str(task.args):
            cycles.append(len(items))
            if len(cycles) == 2:
                first = next(child for child in psutil.Process().children() if child not in before)
                forks.extend(first.children())
                first.kill()
        return futures

    options, before, cycles, each = (
        {"vis": jet, "weighting": "briggs"} | SMALL,
        psutil.Process().children(),
        [],
        cluster.Workers.each,
    )
    forks = []
    monkeypatch.setattr(cluster.Workers, "each", kill_one_before_the_last_cycle)
    tdobclean(imagename="a", parallel=True, nworkers=2, **options)
    assert cycles[:2] == [2, 2]
    assert psutil.Process().children() == before
    assert len(forks) == 1
    assert not psutil.wait_procs(forks, 0.5)[1] or forks[0].status() == psutil.STATUS_ZOMBIE
    tdobclean(imagename="b", **options)
    for suffix in (".psf", ".image", ".model"):
        assert_close(read_image("a" + suffix), read_image("b" + suffix), 1e-4, name=suffix)


def test_the_run_stops_when_every_local_worker_has_died(jet, monkeypatch):
    def kill_all(workers, task, items):
        for child in set(psutil.Process().children(recursive=True)) - before if "residual" in str(task.args) else ():
            child.kill()
        return each(workers, task, items)

    before, each = set(psutil.Process().children(recursive=True)), cluster.Workers.each
    monkeypatch.setattr(cluster.Workers, "each", kill_all)
    with pytest.raises(DobcleanError, match="All the workers have died"):
        tdobclean(jet, imagename="a", weighting="briggs", parallel=True, nworkers=2, **SMALL)


@contextlib.contextmanager
def own_scheduler(*worker_options):
    """Yields its process and its address, once its one worker is there."""
    import distributed

    with dask_process("dask_scheduler", "--port", "0") as scheduler:
        file = Path("scheduler.json")
        note = json.loads(wait_for(lambda: file.exists() and file.read_text().endswith("}") and file.read_text()))
        with (
            dask_process("dask_worker", "--nthreads", "1", "--no-nanny", *worker_options),
            contextlib.closing(distributed.Client(note["address"], set_as_default=False, timeout=1)) as client,
        ):
            client.wait_for_workers(1)
            client.close()
            yield scheduler, note["address"]


def test_a_paused_worker_ends_the_run_with_the_cure(jet, monkeypatch):
    monkeypatch.setattr(cluster, "PAUSED_SECONDS", 1)
    with own_scheduler("--memory-limit", "50MB") as (_, address), pytest.raises(DobcleanError, match="memory limit"):
        tdobclean(jet, imagename="a", scheduler=address, **SMALL)


def test_a_scheduler_that_is_lost(jet, monkeypatch):
    def kill_first(workers, task, items):
        futures = each(workers, task, items)
        scheduler.kill()
        return futures

    each = cluster.Workers.each
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 2)
    monkeypatch.setattr(cluster.Workers, "each", kill_first)
    with own_scheduler() as (scheduler, address), pytest.raises(DobcleanError, match="scheduler has gone"):
        tdobclean(jet, imagename="a", scheduler=address, **SMALL)


def test_workers_in_one_process_are_refused(jet):
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=False, **options) as threads,
        pytest.raises(DobcleanError, match="share a process"),
    ):
        tdobclean(jet, imagename="a", scheduler=threads.scheduler_address, **SMALL)


def test_parallel_false_overrules_a_scheduler_and_says_so(jet, messages):
    tdobclean(jet, imagename="a", niter=0, parallel=False, scheduler="unused", **SMALL)
    assert "Ignoring scheduler" in messages()
