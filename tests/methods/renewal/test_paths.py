"""The kernels against the event queue, path by path, on the same random numbers."""

import functools
import itertools

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dstoch.core.distributions import Exponential, Fixed, GammaDistribution, Lognormal, Uniform, Weibull
from dstoch.core.streams import fill_exponentials, stream_key
from dstoch.methods.renewal import small_kernel
from dstoch.methods.renewal.components import ComponentProcess, PeriodicTests
from dstoch.methods.renewal.curves import WITH_CREWS, WITH_NATVIG, WITHOUT_NATVIG, ComponentCurve, SystemCurve
from dstoch.methods.renewal.study import AvailabilityStudy
from dstoch.structure.logic import Connectivity, Gate, LogicBuilder, all_of, any_of
from dstoch.structure.network import Network
from dstoch.structure.system import CompiledStructure, compile_structure
from tests.methods.renewal.systems import BRIDGE, coherent, compiled, gates, negated, works
from tests.reference.event_queue import Period, follow_path

DISTRIBUTIONS = [
    Exponential(2),
    Weibull(3, 2.5),
    Lognormal(-1, 0.8),
    GammaDistribution(0.7, 1),
    Uniform(0.5, 2),
    Weibull(1, 0.7),
]
UNEVEN = np.array([0, 0.001, 0.002, 1, 2.5, 7, 20])
schedules = st.lists(st.tuples(st.integers(1, 4).map(Fixed), st.integers(0, 3).map(Fixed)), min_size=3, max_size=3)


@numba.njit
def exponentials(key, replication, source):
    out = np.empty(4000)
    fill_exponentials(key, replication, source, 0, out)
    return out


def periods(study, replication, i):
    key = stream_key(study.seed, f"component {study.system.names[i]}")
    kinds = []
    for source, distribution in enumerate(study.distributions[i]):
        real, extra = exponentials(key, replication, source), exponentials(key, replication, source + 2)
        kinds.append(map(Period, distribution.time_at_hazard(real), distribution.time_at_hazard(real + extra)))
    in_turn = itertools.chain.from_iterable(zip(*kinds, strict=True))
    return itertools.islice(in_turn, int(study.components[i].starts_failed), None)


def make_study(structure, distributions, times, curves=WITH_NATVIG, *, crews=None, diagrams=True):
    """`distributions` has pairs or whole processes, which the components take in turn."""
    system = compiled(structure, diagrams=diagrams)
    taken = itertools.islice(itertools.cycle(distributions), len(system.names))
    processes = [
        component if isinstance(component, ComponentProcess) else ComponentProcess(*component) for component in taken
    ]
    return AvailabilityStudy(system, processes, np.array(times, float), WITH_CREWS if crews else curves, 1, crews)


def curves_of(study, replication=0):
    vector = study.simulate(range(replication, replication + 1))["mean"]
    return study.layout.of_system(vector), study.layout.of_components(vector)


def assert_twins_agree(structure, distributions, times, replication, **options):
    study = make_study(structure, distributions, times, **options)
    lookup = functools.cache(lambda state: works(structure, dict(zip(study.system.names, state, strict=True))))
    histories = [periods(study, replication, i) for i in range(len(study.distributions))]
    expected = follow_path(lambda state: lookup(tuple(state)), study.components, histories, study.times, study.crews)
    expected[1][ComponentCurve.DOWN_INTERVAL, :, 0] = expected[1][ComponentCurve.DOWN, :, 0]  # time 0 ends no interval
    for found, wanted in zip(curves_of(study, replication), expected, strict=True):
        np.testing.assert_allclose(found, wanted[: len(found)], atol=1e-6)


@pytest.mark.slow
@given(gates, st.permutations(DISTRIBUTIONS), st.integers(0, 2**36))
def test_random_systems_on_an_uneven_grid(structure, distributions, replication):
    assert_twins_agree(structure, list(itertools.pairwise(distributions)), UNEVEN, replication)


@pytest.mark.parametrize("size", [7, 8, 9, 12, 13, 16, 17, 26])
def test_each_size_at_which_the_kernel_changes_its_method(size):
    names = tuple(f"u{i}" for i in range(size))
    structure = any_of([Gate(size // 2, names[2:]), all_of(names[:3])])
    assert_twins_agree(structure, list(itertools.pairwise(DISTRIBUTIONS)), np.linspace(0, 8, 5), size)


@pytest.mark.parametrize("diagrams", [True, False])
def test_networks_in_series_that_are_too_large_for_a_table(diagrams):
    cliques = [itertools.combinations(nodes, 2) for nodes in ("sabcde", "efght", "hxyz")]
    edges = {a + b: (a, b) for a, b in itertools.chain(*cliques)}
    network = Network(edges, ("s", "a"), ("t", "x"), frozenset({"bc", "fg"}), failing_nodes=("a", "c", "e"))
    assert sum(isinstance(module.body, Connectivity) for module in compiled(network).modules) == 3
    assert_twins_agree(network, [(Exponential(4), Exponential(5))], UNEVEN, 0, diagrams=diagrams)


def test_a_large_module_with_negation():
    rng, builder = np.random.default_rng(0), LogicBuilder()
    inputs = [builder.add(f"u{i}") for i in range(14)]
    terms = [[~x if rng.random() < 0.3 else x for x in rng.permutation(inputs)[:3].tolist()] for _ in range(12)]
    system = compile_structure(builder.finish(builder.any_of([*map(builder.all_of, terms)])), 10**6)
    assert max(len(module.inputs) for module in system.modules if not module.vote) > 10
    without = CompiledStructure(system.names, system.modules, [None] * len(system.modules), 0)
    processes = [ComponentProcess(Exponential(1), Exponential(1))] * 14
    np.testing.assert_equal(
        *(AvailabilityStudy(s, processes, UNEVEN, WITHOUT_NATVIG, 1).simulate(range(9)) for s in (system, without))
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "distributions",
    [
        [(DISTRIBUTIONS[1], DISTRIBUTIONS[2]), (DISTRIBUTIONS[0], DISTRIBUTIONS[3])],
        [(DISTRIBUTIONS[0], DISTRIBUTIONS[2]), (Fixed(1e3), Fixed(1))],
    ],
)
def test_groups_within_a_large_system_on_a_long_path(distributions):
    trains = [any_of([all_of([f"a{k}", f"b{k}"]), Gate(2, (f"c{k}", f"d{k}", f"e{k}"))]) for k in range(4)]
    assert_twins_agree(any_of([all_of([*trains[:2], "f"]), all_of(trains[2:])]), distributions, [0, 1, 70, 200], 0)


def test_a_path_with_many_batches_of_events():
    assert_twins_agree(
        BRIDGE, [(DISTRIBUTIONS[0], DISTRIBUTIONS[2]), (DISTRIBUTIONS[3], DISTRIBUTIONS[4])], np.linspace(0, 900, 10), 0
    )


@settings(max_examples=40)
@given(gates, schedules)
def test_simultaneous_events(structure, distributions):
    assert_twins_agree(structure, distributions, [0, 1, 2, 6, 12, 24], 0)


def test_at_one_instant_repairs_come_first_then_failures_by_name_then_the_sample():
    # At 0.3, a comes back (0.1 + 0.2, which floats would put later) just as b fails.
    handover = make_study(any_of(["b", "a"]), [(Fixed(0.1), Fixed(0.2)), (Fixed(0.3), Fixed(9))], [0, 0.3, 0.35, 0.4])
    system, components = curves_of(handover)
    assert system[SystemCurve.FAILURES].tolist() == system[SystemCurve.DOWN].tolist() == [0, 0, 0, 1]
    assert components[ComponentCurve.FAILURES].tolist() == [[0, 1, 1, 2], [0, 1, 1, 1]]

    for join, caused in ((all_of, [1, 0]), (any_of, [0, 1])):
        _, components = curves_of(make_study(join(["b", "a"]), [(Fixed(1), Fixed(9))], [0, 2]))
        assert components[ComponentCurve.CAUSED, :, -1].tolist() == caused


@pytest.mark.parametrize("curves", [0, WITHOUT_NATVIG])
def test_asking_for_fewer_measures_changes_no_path(curves):
    distributions = list(itertools.pairwise(DISTRIBUTIONS))
    full, fewer = (curves_of(make_study(BRIDGE, distributions, UNEVEN, count)) for count in (WITH_NATVIG, curves))
    np.testing.assert_array_equal(fewer[0], full[0])
    np.testing.assert_array_equal(fewer[1], full[1][:curves])


def test_a_block_sums_its_paths():
    study = make_study(BRIDGE, list(itertools.pairwise(DISTRIBUTIONS)), UNEVEN)
    block, paths = study.simulate(range(150)), [study.simulate(range(i, i + 1)) for i in range(150)]
    vectors = np.array([path["mean"] for path in paths])
    np.testing.assert_allclose([block["mean"], block["m2"]], [vectors.mean(0), 150 * vectors.var(0)], atol=1e-9)
    np.testing.assert_allclose(block["sums"][3], vectors[3::64].sum(axis=0))
    np.testing.assert_array_equal(block["downtime"], [path["downtime"][0] for path in paths])


@settings(max_examples=80)
@given(
    coherent,
    st.just(list(itertools.pairwise(DISTRIBUTIONS))) | schedules,
    st.sampled_from([1, 30]),
    st.integers(0, 2**36),
)
def test_both_kernels_give_the_same_bits(structure, distributions, stretch, start):
    study, paths = make_study(structure, distributions, UNEVEN * stretch), range(start, start + 20)
    small = study.simulate(paths)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(small_kernel, "MAX_TABULATED", 0)
        np.testing.assert_equal(study.simulate(paths), small)


@pytest.mark.slow
@settings(max_examples=60)
@given(coherent | negated, st.none() | st.integers(1, 3), st.booleans(), st.integers(0, 2**36))
def test_negation_crews_and_structures_without_a_diagram(structure, crews, diagrams, replication):
    pairs = enumerate(itertools.pairwise(DISTRIBUTIONS), replication)
    processes = [ComponentProcess(*distributions, priority=k % 3, needs_crew=k % 7 > 0) for k, distributions in pairs]
    assert_twins_agree(structure, processes, UNEVEN, replication, crews=crews, diagrams=diagrams)


@settings(max_examples=10)
@given(coherent | negated, st.integers(0, 2**36))
def test_components_that_are_tested_or_start_failed(structure, replication):
    processes = [
        ComponentProcess(Exponential(3), Exponential(1), tests=PeriodicTests(0.3, 1.7)),
        ComponentProcess(Exponential(2), Exponential(1), starts_failed=1),
        ComponentProcess(Exponential(3), Fixed(0), tests=PeriodicTests(1.2, 0.9)),
    ]
    assert_twins_agree(structure, processes, UNEVEN, replication, curves=WITHOUT_NATVIG)


@given(negated, st.booleans())
def test_a_path_does_not_depend_on_the_one_before_it(structure, diagrams):
    processes = [
        ComponentProcess(Exponential(2), Exponential(1), starts_failed=0.4),
        ComponentProcess(Weibull(3, 2), Uniform(1, 2)),
    ]
    study = make_study(structure, processes, UNEVEN, crews=1, diagrams=diagrams)
    alone = [study.simulate(range(i, i + 1))["mean"] for i in (0, 64, 128)]
    np.testing.assert_allclose(study.simulate(range(129))["sums"][0], np.sum(alone, axis=0), atol=1e-12)
