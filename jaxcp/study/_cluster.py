"""Computing chunks on Dask workers, which may be started on Slurm.

Workers send their scores back and this process stores them, so they need no shared folder.
"""

import contextlib
import importlib
import pickle
import sys
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxcp import _runtime
from jaxcp.study._config import Cluster
from jaxcp.study._plan import Plan
from jaxcp.study._schedule import Chunk
from jaxcp.study._store import Scores
from jaxcp.study._workers import Failure, Workers, compute, environment, width_of

_CONNECT_SECONDS = 15


@contextlib.contextmanager
def dask_workers(plan: Plan, scheduler: str | None, folder: Path) -> Iterator[Workers]:
    """The workers of the scheduler at this address, or else new ones on Slurm."""
    distributed, cloudpickle = _cluster_package("distributed"), _cluster_package("cloudpickle")
    run_id = uuid.uuid4().hex
    with contextlib.ExitStack() as stack:
        target: Any = scheduler
        if scheduler is None and plan.config.cluster is not None:
            target = stack.enter_context(slurm_cluster(plan.config.cluster, folder))
            target.scale(jobs=plan.config.cluster.jobs)
        client = stack.enter_context(_connect(distributed, target))
        for module in _modules_beside_config(plan):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        if not client.nthreads():
            print("Waiting for a worker.", file=sys.stderr, flush=True)
            client.wait_for_workers(1)
        environments = list(client.run(environment).values())

        def submit(chunk: Chunk) -> Any:
            # Unpickled by the task itself, so that the scheduler needs neither JAX nor plug-ins.
            return client.submit(_compute_pickled, cloudpickle.dumps(chunk), run_id, pure=False)

        def outcome(future: Any) -> Scores | Failure:
            try:
                return future.result()
            except distributed.KilledWorker as error:
                return Failure.of(error)
            except distributed.CancelledError as error:
                raise _lost_scheduler() from error

        def count() -> int:
            if client.status != "running":
                raise _lost_scheduler()
            return sum(client.nthreads().values())

        yield Workers(submit, outcome, count, width_of(environments[0]["devices"]), environments)


def slurm_cluster(cluster: Cluster, folder: Path) -> Any:
    """A scheduler in this process whose jobs each run one worker. No job is submitted yet."""
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return _cluster_package("dask_jobqueue").SLURMCluster(
        job_name="jaxcp",
        processes=1,
        # One thread keeps a GPU busy; the other cores compile.
        cores=1 if cluster.gpu else cluster.cores,
        job_cpu=cluster.cores,
        memory=cluster.memory,
        walltime=cluster.walltime,
        queue=cluster.queue,
        account=cluster.account,
        interface=cluster.interface,
        job_extra_directives=[*(["--gpus=1"] if cluster.gpu else []), *cluster.directives],
        job_script_prologue=cluster.prologue,
        worker_extra_args=["--no-dashboard"],
        log_directory=str(folder / "logs"),
        scheduler_options=options | ({"host": cluster.host} if cluster.host else {}),
    )


def _cluster_package(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(f"clusters need {name}; install jaxcp with its `cluster` extra") from None


def _connect(distributed: Any, target: Any) -> Any:
    try:
        return distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot reach a Dask scheduler at {target}: {error}") from error


def _lost_scheduler() -> OSError:
    return OSError("lost the Dask scheduler. Finished chunks are kept; the same command resumes")


def _modules_beside_config(plan: Plan) -> list[Any]:
    """Modules that workers cannot be expected to have, and so are sent along."""
    homes = {plan.folder.resolve(), Path.cwd().resolve()}
    return [
        module
        for name, module in list(sys.modules.items())
        if name not in ("__main__", "__mp_main__") and "." not in name
        if (file := getattr(module, "__file__", None)) and Path(file).resolve().parent in homes
    ]


def _compute_pickled(pickled: bytes, run_id: str) -> Scores | Failure:
    _runtime.enable_compilation_cache()
    try:
        chunk = pickle.loads(pickled)
    except Exception as error:  # The worker lacks a plug-in's module.
        return Failure.of(error)
    return compute(chunk, run_id, threading.Event())
