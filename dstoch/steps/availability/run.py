"""Prepare an `availability` step for either method, and add to its result what both have in common."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from dstoch.engine.blocks import Work
from dstoch.steps.availability.components import about_components, about_the_tree
from dstoch.steps.availability.scope import Scope
from dstoch.steps.availability.spec import ALL_IMPORTANCE, AvailabilitySpec
from dstoch.steps.contract import Job
from dstoch.steps.result import Result


def prepare(spec: AvailabilitySpec, paired_length: int = 0) -> Job:
    """Build the job. A `paired_length` other than 0 is the length of the blocks that a sweep's points share."""
    # Imported here, so that reading a store does not wait for numba.
    from dstoch.steps.availability.diagnostics import about_the_structure
    from dstoch.steps.availability.exact import ExactMethod
    from dstoch.steps.availability.simulation import SimulationMethod

    method = ExactMethod(spec) if spec.method == "exact" else SimulationMethod(spec, paired_length)
    job, tree = method.job(), spec.structure.tree
    warnings = list(about_the_tree(tree, spec.components, spec.time_unit)) if tree else []
    warnings += about_the_structure(method.system)
    remarks = [*about_components(method.system.names, spec.components, tree, spec.crews), *warnings]
    return replace(job, run=partial(_run, spec, job.run, method.scope, warnings), remarks=remarks)


def _run(
    spec: AvailabilitySpec, run_method: Callable[[Work], Result], scope: Scope, known: Sequence[str], work: Work
) -> Result:
    """Run the method, and add the warnings that were `known` beforehand and the reasons for what is withheld."""
    result = run_method(work)
    warnings = [*known, *result.warnings]
    if spec.importance not in (scope.importance, ALL_IMPORTANCE):  # a withheld family was asked for by name
        warnings += scope.reasons
    if reasons := [*scope.reasons, *result.data.attrs.get("withheld", "").splitlines()]:
        result = result.extend({}, withheld="\n".join(reasons))
    return replace(result, warnings=warnings)
