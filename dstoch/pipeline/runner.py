"""Run a pipeline's steps, side by side, into a store."""

import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple

from dstoch.core.errors import DstochError, located, some_of
from dstoch.core.wording import counted, duration
from dstoch.engine.cluster_work import RunContext, WorkOnCluster
from dstoch.engine.progress import Progress
from dstoch.engine.store import Location, Store, versions
from dstoch.engine.stored_step import StepRecord, StoredStep
from dstoch.pipeline.load import Pipeline
from dstoch.pipeline.plan import Action, choose_action
from dstoch.steps.step import Step

if TYPE_CHECKING:
    from distributed import Client

STEPS_AT_ONCE = 8


class _Job(NamedTuple):
    step: Step
    stored: StoredStep
    action: Action


def run_pipeline(
    pipeline: Pipeline, out: Location, cluster: "AbstractContextManager[Client]", progress: Progress, *, overwrite: bool
) -> Store:
    """No result is touched until every step has been accepted and the cluster has answered."""
    store = Store(out, create=True)
    with store.locked():
        jobs = []
        for name, step in pipeline.steps.items():
            with located(step=name):
                stored = StoredStep(store.folder, name)
                jobs.append(_Job(step, stored, choose_action(step, stored, overwrite=overwrite)))
        if others := [name for name in store.step_names() if name not in pipeline.steps]:
            progress.say(f"Kept in the store, though not in this pipeline: {some_of(others)}")
        source = str(pipeline.path) if pipeline.path else None
        try:
            with cluster as client, store.running(source, list(pipeline.steps)) as token:
                _run_side_by_side(RunContext(client, token, progress), jobs)
        except OSError as error:
            raise DstochError(f"{error}. Finished blocks are kept in {store.name}: run again to resume.") from error
    return store


def _run_side_by_side(run: RunContext, jobs: list[_Job]) -> None:
    # Outdated results all go first, so that an interrupted run leaves none that reads as this pipeline's.
    records = [_begin(run, job) for job in jobs]
    with ThreadPoolExecutor(STEPS_AT_ONCE, thread_name_prefix="dstoch-step") as threads:
        try:
            waiting = {threads.submit(_run_step, run, *pair) for pair in zip(jobs, records, strict=True)}
            while waiting:
                done, waiting = wait(waiting, timeout=0.2, return_when=FIRST_EXCEPTION)
                for future in done:
                    future.result()
        finally:
            run.stop.set()
            threads.shutdown(cancel_futures=True)


def _begin(run: RunContext, job: _Job) -> StepRecord:
    before = job.stored.record()
    if before and job.action is Action.SKIP:
        return before
    for remark in job.step.remarks():
        run.progress.say(f"{job.stored.name}: {remark}")
    afresh = job.action in (Action.COMPUTE, Action.OVERWRITE)
    if before and not afresh and before.versions != versions():
        run.progress.say(
            f"{job.stored.name}: its stored blocks come from other versions of dstoch or its libraries. "
            "The result is as valid, but its bits may differ from a fresh run's."
        )
    return job.stored.begin(job.step.settings(), afresh=afresh)


def _run_step(run: RunContext, job: _Job, record: StepRecord) -> None:
    step, stored, action = job
    started = time.monotonic()
    work = WorkOnCluster(run, stored, record.epoch)
    with located(step=stored.name):
        if action is Action.SKIP:
            if not any(work.count_damaged(blocks) for blocks in step.blocks() if blocks.kept):
                run.progress.finish(stored.name, "skipped, already in the store")
                return
            action = Action.REPAIR
            record = _begin(run, job._replace(action=action))
        stored.publish(record, step.compute(work), step.blocks())
    run.progress.finish(stored.name, _outcome(action, work, time.monotonic() - started))


def _outcome(action: Action, work: WorkOnCluster, seconds: float) -> str:
    fresh = " and ".join(counted(meter.fresh, unit) for unit, meter in work.meters.items() if meter.fresh)
    done = f"computed {fresh or 'the answers'} in {duration(seconds)}"
    if action is Action.COMPUTE:
        return done
    reused = " and ".join(counted(meter.reused, unit) for unit, meter in work.meters.items() if meter.reused)
    why = " what was missing or damaged" if action is Action.REPAIR else ""
    return f"{action.value}{why}; {f'kept {reused}, ' if reused else ''}{done}"
