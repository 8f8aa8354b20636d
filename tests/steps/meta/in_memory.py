"""Run a pipeline's steps on this thread, which is quicker where the store is not what is tested."""

from dstoch.pipeline.load import load
from dstoch.steps.step import Sources, compute_in_memory


def run_in_memory(steps, seed=0):
    loaded, results = load({"seed": seed, "steps": steps}).steps, {}
    sources = Sources(loaded.__getitem__, results.__getitem__)
    for name, step in loaded.items():
        results[name] = compute_in_memory(step.resolve(sources))
    return results
