# SPDX-License-Identifier: GPL-3.0-or-later
"""Monte Carlo sweeps that resume, and whose numbers do not depend on who ran which job.

A sweep is cut into jobs of a few blocks at one point. A job's random numbers come from the seed and its
first block alone, so every point and every method sees the same draws.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .. import __version__
from ..core.ep import ConvergenceWarning
from ..kernels.backend import backend
from .experiments import Experiment, Row
from .files import atomic

FORMAT = 1
"""The version of the files that a sweep writes."""

BLOCKS_PER_JOB = 5

_Job = tuple[float, int]
"""A point, and the number of the job's first block."""

_Scores = dict[str, dict[str, list[float]]]


def describe(experiment: Experiment) -> dict[str, Any]:
    """Return everything that the numbers depend on, fit for JSON."""
    settings = json.loads(json.dumps(dataclasses.asdict(experiment), default=str))
    return {
        "format": FORMAT,
        "experiment": experiment.name,
        "settings": settings,
        "version": __version__,
        "backend": backend(),
    }


def journal_path(experiment: Experiment, output: Path) -> Path:
    """Return where finished jobs are kept. Other settings give another name, so results never mix."""
    digest = hashlib.sha256(json.dumps(describe(experiment)).encode()).hexdigest()[:10]
    return output.with_name(f"{output.stem}.{digest}.journal")


def sweep(experiment: Experiment, executor: Executor, journal: Path, progress: bool = True) -> list[Row]:
    """Run the jobs that the journal does not hold yet, and return a row for each point and method."""
    firsts = range(0, experiment.blocks, BLOCKS_PER_JOB)
    jobs = [(point, first) for point in experiment.points for first in firsts]
    done = _recover(journal)
    futures = {executor.submit(_run_job, experiment, job): job for job in jobs if job not in done}
    bar = tqdm(desc=experiment.name, total=len(jobs), initial=len(done), unit="job", disable=not progress)
    with bar, journal.open("a") as file:
        for future in as_completed(futures):
            job = futures[future]
            done[job] = future.result()
            print(json.dumps([job, done[job]]), file=file, flush=True)
            bar.update()

    rows = []
    for point in experiment.points:
        parts = [done[point, first] for first in firsts]
        for method, names in parts[0].items():
            scores = {name: np.concatenate([part[method][name] for part in parts]) for name in names}
            rows.append({experiment.axis: point, "method": method, **experiment.summarize(scores)})
    return rows


def _run_job(experiment: Experiment, job: _Job) -> _Scores:
    point, first = job
    rng = np.random.default_rng([experiment.seed, first])
    # BLAS rounds differently on more threads. Blocks that did not converge are counted in the scores.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        scores = experiment.trial(point, rng, min(BLOCKS_PER_JOB, experiment.blocks - first))
    return {method: {name: part.tolist() for name, part in named.items()} for method, named in scores.items()}


def _recover(journal: Path) -> dict[_Job, _Scores]:
    """Read a journal, and drop from it any line that a crash tore."""
    done, whole = {}, []
    for line in journal.read_text(errors="replace").splitlines() if journal.exists() else []:
        try:
            (point, first), scores = json.loads(line)
        except (ValueError, TypeError):
            continue
        done[point, first] = scores
        whole.append(line + "\n")
    with atomic(journal) as temporary:
        temporary.write_text("".join(whole))
    return done


@contextmanager
def local_workers(count: int | None = None) -> Iterator[Executor]:
    """Yield a pool of processes, by default one for each core that this process may use."""
    if count is None and hasattr(os, "sched_getaffinity"):
        count = len(os.sched_getaffinity(0))
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and end when it does, however that happens."""

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, daemon=True).start()


@contextmanager
def dask_workers(address: str) -> Iterator[Executor]:
    """Yield the workers of a Dask scheduler. Each needs this version of gr-epfft."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError("a Dask cluster needs the optional extra: pip install distributed") from error
    with Client(address) as client:
        yield client.get_executor(pure=False)
