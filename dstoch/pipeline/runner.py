"""Run a pipeline's steps, side by side, into a store."""

import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import xarray as xr

from dstoch.clusters.control import claim_store
from dstoch.core.errors import DstochError, locate_errors, some_of
from dstoch.core.wording import format_count, format_duration, join_words
from dstoch.engine.cluster_work import RunContext, WorkOnCluster
from dstoch.engine.progress import Progress
from dstoch.engine.reading import open_step
from dstoch.engine.release import versions
from dstoch.engine.run import new_run_name, new_run_record, record_run
from dstoch.engine.store import Location, Store
from dstoch.engine.stored_step import StepRecord, StoredStep
from dstoch.engine.workers import Cluster, open_workers
from dstoch.pipeline.load import Pipeline
from dstoch.pipeline.plan import Action, choose_action
from dstoch.steps.step import Step

STEPS_AT_ONCE = 8


class _Job(NamedTuple):
    step: Step
    stored: StoredStep
    action: Action
    sources: Sequence[str]


class _Results(dict[str, xr.Dataset]):
    """Opens a finished step when it is asked for. A source may in turn need the results of its own sources."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def __missing__(self, name: str) -> xr.Dataset:
        return self.setdefault(name, open_step(self._store, name))


def run_pipeline(
    pipeline: Pipeline, out: Location, cluster: Cluster, progress: Progress, *, overwrite: bool, submitted: str = ""
) -> Store:
    """No result is touched until every step has been accepted and the cluster has answered.

    `submitted` names the queued run whose driver this is.
    """
    store = Store(out, create=True)
    with claim_store(store, submitted) as queued:
        jobs = plan_jobs(pipeline, store, overwrite=overwrite)
        if others := [name for name in store.step_names() if name not in pipeline.steps]:
            progress.say(f"Kept in the store, though not in this pipeline: {some_of(others)}")
        source = str(pipeline.path) if pipeline.path else None
        try:
            record = queued or new_run_record(store, new_run_name(), source, list(pipeline.steps))
            with record_run(store, record, progress) as run, open_workers(cluster, run) as pool:
                _run_side_by_side(RunContext(pool, run), store, jobs)
        except OSError as error:
            raise DstochError(f"{error}. Finished blocks are kept in {store.name}: run again to resume.") from error
    return store


def plan_jobs(pipeline: Pipeline, store: Store, *, overwrite: bool) -> list[_Job]:
    """Decide what to do with each step, or refuse the pipeline. This writes nothing."""

    def plan(name: str) -> _Job:
        step, stored = pipeline.steps[name], StoredStep(store.folder, name)
        with locate_errors(step=name):
            return _Job(step, stored, choose_action(step, stored, overwrite=overwrite), pipeline.sources[name])

    return list(store.folder.read_ahead(plan, list(pipeline.steps)))


def _run_side_by_side(run: RunContext, store: Store, jobs: list[_Job]) -> None:
    records = _withdraw_outdated(run, jobs)
    unstarted, finished = list(jobs), set[str]()
    running: dict[Future[None], str] = {}
    with ThreadPoolExecutor(STEPS_AT_ONCE, thread_name_prefix="dstoch-step") as threads:
        try:
            while unstarted or running:
                for job in [job for job in unstarted if finished.issuperset(job.sources)]:
                    running[threads.submit(_run_step, run, store, job, records.get(job.stored.name))] = job.stored.name
                unstarted = [job for job in unstarted if not finished.issuperset(job.sources)]
                for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:
                    future.result()
                    finished.add(running.pop(future))
        finally:
            run.stop.set()
            threads.shutdown(cancel_futures=True)


def _withdraw_outdated(run: RunContext, jobs: list[_Job]) -> dict[str, StepRecord]:
    """Do this before any work, so that an interrupted run leaves no result that reads as this pipeline's.

    Return the records of the steps that have no sources. The others begin when their sources are known.
    """
    records, outdated = {}, set[str]()
    for job in jobs:
        if not job.sources:
            records[job.stored.name] = _begin(run, job, {})
        if job.action is not Action.SKIP or outdated.intersection(job.sources):
            outdated.add(job.stored.name)
            if job.sources:  # the others have begun
                job.stored.unpublish()
    return records


def _follow_sources(store: Store, job: _Job) -> tuple[_Job, dict[str, str]]:
    """Fill in a step's references, and set aside what it computed from other results than these."""
    digests = {name: StoredStep(store.folder, name).result_digest() for name in job.sources}
    step = job.step.given(_Results(store))
    before, action = job.stored.record(), job.action
    if before and action is not Action.OVERWRITE and before.sources != digests:
        action = Action.FOLLOW
    elif action in (Action.SKIP, Action.REPAIR) and not job.stored.is_finished():
        action = Action.RESUME
    return job._replace(step=step, action=action), digests


def _begin(run: RunContext, job: _Job, sources: dict[str, str]) -> StepRecord:
    before = job.stored.record()
    if before and job.action is Action.SKIP:
        return before
    for remark in job.step.remarks():
        run.progress.say(f"{job.stored.name}: {remark}")
    afresh = job.action in (Action.COMPUTE, Action.OVERWRITE, Action.FOLLOW)
    if before and not afresh and before.versions != versions():
        run.progress.say(
            f"{job.stored.name}: its stored blocks come from other versions of dstoch or its libraries. "
            "The result is as valid, but its bits may differ from a fresh run's."
        )
    return job.stored.begin(job.step.settings(), afresh=afresh, sources=sources, layout=job.step.layout())


def _run_step(run: RunContext, store: Store, job: _Job, record: StepRecord | None) -> None:
    started = time.monotonic()
    with locate_errors(step=job.stored.name):
        if record is None:
            job, digests = _follow_sources(store, job)
            record = _begin(run, job, digests)
        step, stored, action, _ = job
        work = WorkOnCluster(run, stored, record.epoch)
        if action is Action.SKIP:
            if not any(work.count_damaged(blocks) for blocks in step.filled(stored.attributes()) if blocks.kept):
                run.progress.finish(stored.name, "skipped, already in the store")
                return
            action = Action.REPAIR
            record = _begin(run, job._replace(action=action), record.sources)
            work = WorkOnCluster(run, stored, record.epoch)  # another layout makes another epoch
        result = step.compute(work)
        work.finish()
        stored.publish(record, result, step.filled(result.attrs))
    run.progress.finish(stored.name, _outcome(action, work, time.monotonic() - started))


def _outcome(action: Action, work: WorkOnCluster, seconds: float) -> str:
    fresh = join_words(format_count(meter.fresh, unit) for unit, meter in work.meters.items() if meter.fresh)
    done = f"computed {fresh or 'the answers'} in {format_duration(seconds)}"
    if action is Action.COMPUTE:
        return done
    reused = join_words(format_count(meter.reused, unit) for unit, meter in work.meters.items() if meter.reused)
    why = {Action.REPAIR: " what was missing or damaged", Action.FOLLOW: ", as its source has changed"}.get(action, "")
    return f"{action.value}{why}; {f'kept {reused}, ' if reused else ''}{done}"
