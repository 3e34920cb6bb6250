"""Jobs that each run in a process of their own, so that a hang can be ended."""

import multiprocessing
import multiprocessing.connection
import time

from dykstra_jax._runtime.groups import usable_cores


def _work(function, job, pipe):
    pipe.send(function(job))


def outcomes(function, jobs, patience, processes=None):
    """Each job with `function(job)` as it ends, or with "crashed" or "never ended"."""
    context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
    waiting, running = list(jobs), {}
    while waiting or running:
        while waiting and len(running) < (processes or usable_cores()):
            job, (ours, theirs) = waiting.pop(0), context.Pipe(duplex=False)
            process = context.Process(target=_work, args=(function, job, theirs))
            process.start()
            theirs.close()
            running[ours] = job, process, time.monotonic() + patience
        ready = multiprocessing.connection.wait(running, timeout=1)
        for pipe, (job, process, deadline) in list(running.items()):
            if pipe in ready or time.monotonic() > deadline:
                try:
                    yield job, pipe.recv() if pipe in ready else "never ended"
                except EOFError:
                    yield job, "crashed"
                process.kill()
                del running[pipe]
