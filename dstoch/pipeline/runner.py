"""Run a pipeline into a store: decide for each step whether to skip, resume or extend it, and do them side by side."""

import json
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from dstoch.clusters.control import claim_store
from dstoch.core.errors import DstochError, InputError, StoreError, locate_errors, some_of
from dstoch.core.wording import format_count, format_duration, join_words
from dstoch.engine.cluster import connect
from dstoch.engine.cluster_work import RunContext, WorkOnCluster
from dstoch.engine.progress import Progress
from dstoch.engine.reading import open_step
from dstoch.engine.release import versions
from dstoch.engine.run import Cluster, new_run_name, new_run_record, open_workers, record_run
from dstoch.engine.store import Location, Store, open_files
from dstoch.engine.stored_step import StepRecord, StoredStep
from dstoch.pipeline.load import Pipeline
from dstoch.steps.contract import Job
from dstoch.steps.step import Sources, Step

if TYPE_CHECKING:
    from distributed import Client

    from dstoch.clusters.kinds import ClusterSource

STEPS_AT_ONCE = 8
_EXCERPT = 60
_DIGESTS = "settings of"  # starts a key whose values would tell a user nothing


class Action(Enum):
    """What a run does with a step. Each value is the word that reports it."""

    COMPUTE = "computed"
    SKIP = "skipped"
    RESUME = "resumed"
    EXTEND = "extended"
    REPAIR = "repaired"
    OVERWRITE = "overwritten"
    FOLLOW = "recomputed"  # a result that it takes has changed


class _Change(NamedTuple):
    """A setting that differs between the store and the pipeline."""

    key: str
    old: object
    new: object

    def __str__(self) -> str:
        if self.key.startswith(_DIGESTS):
            return f"the data or {self.key} have changed"
        old, new = (json.dumps(value, ensure_ascii=False) for value in (self.old, self.new))
        same = next((i for i, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), 0)
        start = max(0, same - _EXCERPT // 2) if max(len(old), len(new)) > _EXCERPT else 0
        return f"{self.key} was {_excerpt(old, start)} and is now {_excerpt(new, start)}"


def _excerpt(text: str, start: int) -> str:
    before, after = "..." if start else "", "..." if len(text) > start + _EXCERPT else ""
    return before + text[start : start + _EXCERPT] + after


def choose_action(step: Step, stored: StoredStep, *, overwrite: bool) -> Action:
    """Return what to do, or refuse a change that would lose stored work. This writes nothing."""
    record = stored.record()
    if record is None:
        return _without_record(stored, overwrite=overwrite)
    changes = list(_changes(step, record.settings))
    refused = [change for change in changes if not _keeps_the_work(step, record, change)]
    if refused and overwrite:
        return Action.OVERWRITE
    if refused:
        refused = [change for change in refused if not change.key.startswith(_DIGESTS)] or refused
        raise InputError(
            f"differs from the step in the store: {some_of(refused, 4)}. "
            "Use --overwrite (overwrite=True in Python) to replace its result, or choose another store."
        )
    if any(_extends(step, change) for change in changes):
        return Action.EXTEND
    if changes or not record.digests:
        return Action.RESUME
    return Action.REPAIR if stored.folder.read_checked(record.digests) is None else Action.SKIP


def _without_record(stored: StoredStep, *, overwrite: bool) -> Action:
    if not stored.folder.names(stored.metadata_dir):
        if stored.folder.exists(stored.name):
            path = stored.folder.root / stored.name
            raise StoreError(f"{path} is in the way: the store has no record of it. Move it, or rename the step.")
        return Action.COMPUTE
    if not overwrite:
        raise StoreError("its record in the store is damaged. Use --overwrite to compute the step again.")
    return Action.OVERWRITE


def _changes(step: Step, stored: Mapping[str, object]) -> Iterator[_Change]:
    old, new = _flatten(stored), _flatten(step.settings())
    if old.get("kind") != new["kind"]:
        yield _Change("kind", old.get("kind"), new["kind"])
        return
    chosen = _flatten(step.settings(defaults=False))
    for key in {**new, **old}:
        # A key that an earlier release did not know is no change while it has its default.
        if old.get(key) != new.get(key) and (key in old or key in chosen):
            yield _Change(key, old.get(key), new.get(key))


def _keeps_the_work(step: Step, record: StepRecord, change: _Change) -> bool:
    """Say whether a change only extends the step. An unfinished extension may be taken back, to what was finished."""
    if change.key not in step.extendable_keys() or change.new is None:
        return False
    return record.finished is None or _extends(step, change._replace(old=_flatten(record.finished).get(change.key)))


def _extends(step: Step, change: _Change) -> bool:
    return change.old is None or step.extendable_keys()[change.key](change.new, change.old)


def _flatten(table: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    flat: dict[str, object] = {}
    for key, value in table.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


class PlannedStep(NamedTuple):
    """A step, its part of the store, and what the run will do with it."""

    step: Step
    stored: StoredStep
    action: Action
    sources: Sequence[str]


def run_pipeline(
    pipeline: Pipeline, out: Location, cluster: Cluster, progress: Progress, *, overwrite: bool, submitted: str = ""
) -> Store:
    """Run a pipeline into a store, and return the store.

    No result is touched until every step has been accepted and the cluster has answered. `submitted` names
    the queued run whose driver this is.
    """
    store = Store(out, create=True)
    with claim_store(store, submitted) as queued:
        plans = plan_steps(pipeline, store, overwrite=overwrite)
        if others := [name for name in store.step_names() if name not in pipeline.steps]:
            progress.say(f"Kept in the store, though not in this pipeline: {some_of(others)}")
        source = str(pipeline.path) if pipeline.path else None
        try:
            record = queued or new_run_record(store, new_run_name(), source, list(pipeline.steps))
            with record_run(store, record, progress) as run, open_workers(cluster, run) as pool:
                results = Sources(pipeline.steps.__getitem__, partial(open_step, store))
                _run_side_by_side(RunContext(pool, run), results, plans)
        except OSError as error:
            raise DstochError(f"{error}. Finished blocks are kept in {store.name}: run again to resume.") from error
    return store


def plan_steps(pipeline: Pipeline, store: Store, *, overwrite: bool) -> list[PlannedStep]:
    """Decide what to do with each step, or refuse the pipeline. This writes nothing."""

    def plan_step(name: str) -> PlannedStep:
        step, stored = pipeline.steps[name], StoredStep(store.folder, name)
        with locate_errors(step=name):
            return PlannedStep(step, stored, choose_action(step, stored, overwrite=overwrite), pipeline.sources[name])

    return list(store.folder.read_ahead(plan_step, list(pipeline.steps)))


def _run_side_by_side(run: RunContext, results: Sources, plans: list[PlannedStep]) -> None:
    records = _withdraw_outdated(run, plans)
    unstarted, finished = list(plans), set[str]()
    running: dict[Future[None], str] = {}
    with ThreadPoolExecutor(STEPS_AT_ONCE, thread_name_prefix="dstoch-step") as threads:
        try:
            while unstarted or running:
                for plan in [plan for plan in unstarted if finished.issuperset(plan.sources)]:
                    name = plan.stored.name
                    running[threads.submit(_run_step, run, results, plan, records.get(name))] = name
                unstarted = [plan for plan in unstarted if not finished.issuperset(plan.sources)]
                for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:
                    future.result()
                    finished.add(running.pop(future))
        finally:
            run.stop.set()
            threads.shutdown(cancel_futures=True)


def _withdraw_outdated(run: RunContext, plans: list[PlannedStep]) -> dict[str, StepRecord]:
    """Unpublish every result that this run will change, so that an interruption leaves none that reads as current.

    Return the records of the steps that have no sources. The others begin when their sources are known.
    """
    records, outdated = {}, set[str]()
    for plan in plans:
        if not plan.sources:
            records[plan.stored.name] = _begin(run, plan, plan.step.job, {})
        if plan.action is not Action.SKIP or outdated.intersection(plan.sources):
            outdated.add(plan.stored.name)
            if plan.sources:  # the others have begun
                plan.stored.unpublish()
    return records


def _follow_sources(plan: PlannedStep) -> tuple[PlannedStep, dict[str, str]]:
    """Plan to start afresh if the step's sources have changed. Return their digests too."""
    digests = {name: StoredStep(plan.stored.folder, name).result_digest() for name in plan.sources}
    before, action = plan.stored.record(), plan.action
    if before and action is not Action.OVERWRITE and before.sources != digests:
        action = Action.FOLLOW
    elif action in (Action.SKIP, Action.REPAIR) and not plan.stored.is_finished():
        action = Action.RESUME
    return plan._replace(action=action), digests


def _begin(run: RunContext, plan: PlannedStep, job: Job, sources: dict[str, str]) -> StepRecord:
    """Record in the store what is now asked of a step."""
    before = plan.stored.record()
    if before and plan.action is Action.SKIP:
        return before
    for remark in job.remarks:
        run.progress.say(f"{plan.stored.name}: {remark}")
    afresh = plan.action in (Action.COMPUTE, Action.OVERWRITE, Action.FOLLOW)
    if before and not afresh and before.versions != versions():
        run.progress.say(
            f"{plan.stored.name}: its stored blocks come from other versions of dstoch or its libraries. "
            "The result is as valid, but its bits may differ from a fresh run's."
        )
    return plan.stored.begin(plan.step.settings(), afresh=afresh, sources=sources, layout=job.layout)


def _run_step(run: RunContext, results: Sources, plan: PlannedStep, record: StepRecord | None) -> None:
    started = time.monotonic()
    with locate_errors(step=plan.stored.name):
        job = (plan.step.resolve(results) if plan.sources else plan.step).job
        if record is None:
            plan, digests = _follow_sources(plan)
            record = _begin(run, plan, job, digests)
        step, stored, action, _ = plan
        work = WorkOnCluster(run, stored, record.epoch)
        if action is Action.SKIP:
            if not any(work.count_damaged(blocks) for blocks in job.blocks_behind(stored.attributes()) if blocks.kept):
                run.progress.finish(stored.name, "skipped, already in the store")
                return
            action = Action.REPAIR
            record = _begin(run, plan._replace(action=action), job, record.sources)
            work = WorkOnCluster(run, stored, record.epoch)  # another layout makes another epoch
        result = job.run(work).to_dataset(step.plain.kind.name)
        work.finish()
        stored.publish(record, result, job.blocks_behind(result.attrs))
    run.progress.finish(stored.name, _outcome(action, work, time.monotonic() - started))


def _outcome(action: Action, work: WorkOnCluster, seconds: float) -> str:
    fresh = join_words(format_count(meter.fresh, unit) for unit, meter in work.meters.items() if meter.fresh)
    done = f"computed {fresh or 'the answers'} in {format_duration(seconds)}"
    if action is Action.COMPUTE:
        return done
    reused = join_words(format_count(meter.reused, unit) for unit, meter in work.meters.items() if meter.reused)
    why = {Action.REPAIR: " what was missing or damaged", Action.FOLLOW: ", as its source has changed"}.get(action, "")
    return f"{action.value}{why}; {f'kept {reused}, ' if reused else ''}{done}"


class Placement(NamedTuple):
    """With none of these, a run uses every core of this machine."""

    workers: int | None = None
    cluster: "ClusterSource | None" = None
    scheduler: str | None = None
    client: "Client | None" = None


def run_at(where: Placement, pipeline: Pipeline, out: Location, progress: Progress, *, overwrite: bool) -> Store | None:
    """Return None in a process that was one rank of several, and served another's run."""
    processes = pipeline.holds_the_gil()
    if where.cluster is None:
        start = connect(client=where.client, scheduler=where.scheduler, workers=where.workers, processes=processes)
        return run_pipeline(pipeline, out, start, progress, overwrite=overwrite)
    if sum(choice is not None for choice in where) > 1:
        raise InputError("Give a cluster file, a number of workers, a scheduler or a client, but only one.")

    from dstoch.clusters.allocation import AllocationSpec
    from dstoch.clusters.kinds import load_cluster
    from dstoch.clusters.kubernetes import KubernetesSpec
    from dstoch.pipeline.submission import submit_and_wait

    cluster = load_cluster(where.cluster)
    cluster.check_store(open_files(out))
    if isinstance(cluster, KubernetesSpec):
        return submit_and_wait(pipeline, out, cluster, progress, overwrite=overwrite)
    if isinstance(cluster, AllocationSpec) and cluster.join(out, processes=processes):
        return None
    return run_pipeline(pipeline, out, partial(cluster.start, processes=processes), progress, overwrite=overwrite)
