"""Run a pipeline's steps on this thread, which is quicker where the store is not what is tested."""

from dstoch.engine.blocks import WorkInMemory
from dstoch.pipeline.load import load


def run_in_memory(steps, seed=0):
    results = {}
    for name, step in load({"seed": seed, "steps": steps}).steps.items():
        work = WorkInMemory()
        results[name] = step.given(results).compute(work).assign(work.variables)
    return results
