"""The exact method against Markov chains, closed forms and the simulation."""

import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import dstoch
from dstoch.cli.tables import echo_answers
from dstoch.methods.renewal import equation
from dstoch.steps.availability.diagnostics import about_the_numerical_errors
from dstoch.structure.logic import Gate
from dstoch.structure.system import compile_structure
from tests.helpers import SIGMAS, plain_xarray
from tests.methods.renewal.markov import erlang_chain, exact_curves
from tests.methods.renewal.systems import gates, networks

AGEING = [
    {"life": {"dist": "weibull", "shape": 3, "scale": 4}, "repair": {"dist": "lognormal", "mu": 0, "sigma": 0.5}},
    {"life": {"dist": "weibull", "shape": 0.6, "scale": 3}, "repair": {"dist": "fixed", "value": 1.3}},
    {"life": {"dist": "uniform", "low": 0.5, "high": 5}, "repair": {"dist": "gamma", "shape": 0.7, "scale": 2}},
    {"life": {"dist": "loglogistic", "shape": 2, "scale": 2}, "repair": {"dist": "normal", "mean": 1, "sd": 1}},
]


def exact(structure, components, horizon=None, **keys):
    return dstoch.availability(structure, components, horizon, method="exact", **keys)


def unit(life, repair, shapes=None):
    """With `shapes` the distributions are gamma ones, whose renewal equation is solved numerically even at shape 1."""
    if shapes is None:
        return {"life": {"dist": "exponential", "mean": life}, "repair": {"dist": "exponential", "mean": repair}}
    distributions = [
        {"dist": "gamma", "shape": k, "scale": mean / k} for mean, k in zip((life, repair), shapes, strict=True)
    ]
    return dict(zip(("life", "repair"), distributions, strict=True))


@pytest.mark.parametrize("shapes", [None, (1, 1)])
def test_every_variable_agrees_with_the_markov_chain(shapes):
    lives, repairs = np.array([5, 2, 1]), np.array([0.5, 1, 1.5])
    components = {name: unit(*means, shapes) for name, *means in zip("abc", lives, repairs, strict=True)}
    result = exact("a and (b or c)", components, 4, intervals=20)
    expected = exact_curves(lambda x: x[0] and (x[1] or x[2]), 1 / lives, 1 / repairs, 4, 20)
    assert (result["reliability_lower"] <= expected.pop("reliability") + 1e-9).all()
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, rtol=2e-6, atol=1e-7, err_msg=name)


@pytest.mark.parametrize(
    ("life", "repair", "shapes", "horizon"),
    [
        (3, 1, (4, 2), 30),
        (1e5, 1, (3, 2), 1e6),
        (2e4, 0.01, (12, 3), 1e5),
        (1e7, 0.1, (2, 1), 1e5),
        (1, 9, (2, 5), 2e3),
    ],
)
def test_stiff_ageing_units_keep_their_relative_accuracy_and_know_their_error(life, repair, shapes, horizon):
    result = exact("a or b or c", {"default": unit(life, repair, shapes)}, horizon, intervals=10)
    down, failures = erlang_chain(life, repair, shapes, result["time"].values)
    for name, truth in {"unavailability": down**3, "failures": failures, "birnbaum": down**2}.items():
        gap = abs(result[name] - truth)
        assert (gap <= 1e-5 * truth).all(), name
        assert (gap <= 2 * result[f"{name}_error"] + 1e-8 * truth).all(), name


@pytest.mark.parametrize("shapes", [None, (1, 1)])
def test_an_unavailability_of_1e_minus_24(shapes):
    result = exact("a or b or c or d", {"default": unit(1e6, 1, shapes)}, 1e6, intervals=4).isel(time=-1)
    q = 1 / (1e6 + 1)
    expected = {"unavailability": q**4, "unavailability_stationary": q**4, "birnbaum": q**3, "mean_down_time": 0.25}
    expected |= {
        "system_failures": 4e6 * q**4,
        "barlow_proschan": 0.25,
        "natvig": 0.25,
        "risk_achievement_worth": 1 / q,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(result[name], value, rtol=1e-5, err_msg=name)


def test_the_stationary_values_are_the_papers_and_the_limits_of_the_curves():
    lives, repairs = [stats.weibull_min(3, scale=4), stats.gamma(2)], [stats.lognorm(0.5), stats.uniform(1, 2)]
    components = {name: {"life": a, "repair": b} for name, a, b in zip("xy", lives, repairs, strict=True)}
    result, t = exact("x and y", components, times=[100, 200]), np.linspace(0, 60, 60_001)
    cycle = np.array([a.mean() + b.mean() for a, b in zip(lives, repairs, strict=True)])
    up = np.array([distribution.mean() for distribution in lives]) / cycle
    gains = np.array(
        [
            [np.trapezoid(special.entr(distribution.sf(t)), t) for distribution in distributions]
            for distributions in (lives, repairs)
        ]
    )
    caused, zeta = up[::-1] / cycle, up[::-1] / cycle * [*gains, gains.sum(axis=0)]
    expected = {"component_availability": up, "availability": up.prod(), "birnbaum": up[::-1]}
    expected |= {"barlow_proschan": caused / caused.sum(), "natvig": zeta / zeta.sum(axis=1, keepdims=True)}
    for name, value in (expected | {"failure_frequency": caused.sum()}).items():
        np.testing.assert_allclose(result[f"{name}_stationary"], value, rtol=1e-5, err_msg=name)
    for name, rate in {"caused": caused, "zeta": zeta}.items():
        np.testing.assert_allclose(result[name].diff("time")[..., -1], 100 * rate, rtol=1e-5)


def test_the_measures_of_risk_follow_their_definitions():
    lives = {"a": 1e9, "b": 9, "c": 4}
    result = exact("a and (b or c)", {name: unit(life, 1) for name, life in lives.items()}, 100).isel(time=-1)
    q = a, b, c = 1 / (1 + np.array(list(lives.values())))
    top, if_up, if_down = a + (1 - a) * b * c, np.array([b * c, a, a]), np.array([1, a + (1 - a) * c, a + (1 - a) * b])
    expected = {"risk_achievement_worth": if_down / top, "risk_reduction_worth": top / if_up}
    expected |= {"criticality": q * (if_down - if_up) / top, "cut_set_probability": [b * c, a], "cut_set_count": 2}
    for name, value in (expected | {"fussell_vesely": np.array([a, b * c, b * c]) / (a + b * c)}).items():
        np.testing.assert_allclose(result[name], value, rtol=1e-10, err_msg=name)
    assert result["cut_set"].values.tolist() == ["b, c", "a"]


def keys_of(structure):
    """Return a random structure as a pipeline would give it, and its components."""
    if isinstance(structure, Gate):

        def written(gate):
            return gate if isinstance(gate, str) else f"atleast({gate.needed}, {', '.join(map(written, gate.inputs))})"

        return {"works": written(structure)}, sorted(set(structure.components()))
    keys = {"edges": structure.edges, "source": structure.sources, "terminal": structure.terminals}
    keys |= {"directed": sorted(structure.directed), "perfect": sorted(structure.perfect)}
    nodes = {"nodes": structure.failing_nodes} if structure.failing_nodes else {}
    return keys | nodes, sorted({*structure.edges.keys() - structure.perfect, *structure.failing_nodes})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")
@settings(max_examples=8)
@given(gates | networks, st.permutations(AGEING))
def test_the_simulation_agrees_on_random_systems(structure, distributions):
    keys, names = keys_of(structure)
    components = {name: distributions[i % len(distributions)] for i, name in enumerate(names)}
    solved = exact(keys, components, 6, intervals=60)
    simulated = dstoch.availability(keys, components, 6, intervals=60, replications=4000)
    shared = [name for name in solved.data_vars if f"{name}_se" in simulated]
    assert len(shared) > 20
    for name in shared:
        at_the_end = {dim: -1 for dim in ("time", "interval") if dim in solved[name].dims}
        gap = abs(simulated[name] - solved[name]) - SIGMAS * simulated[f"{name}_se"] - solved[f"{name}_error"]
        assert not (gap.isel(at_the_end) > 1e-12).any(), name


def test_a_fixed_life_makes_the_curves_jump_where_it_ends():
    overhauled = {"life": {"dist": "fixed", "value": 10}, "repair": {"dist": "exponential", "mean": 2}}
    result = exact("a and b", {"a": overhauled, "b": unit(9, 1)}, times=[9.99, 10, 13, 19])
    down = np.array([0, 0, 1, np.exp(-1.5), np.exp(-4.5)])
    own = result.sel(component="a")
    assert (abs(own["component_unavailability"] - down) <= own["component_unavailability_error"] + 1e-15).all()
    np.testing.assert_allclose(own["component_unavailability"][3:], down[3:], rtol=1e-6)
    np.testing.assert_allclose(result["caused"].sel(component="a")[1:], np.array([0, 1, 1, 1]) * 0.9, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The numerical error")  # with a life of 24 the system is never down
@pytest.mark.parametrize(("life", "together"), [(22, True), (24, True), (23, False)])
def test_causes_are_withheld_only_if_a_fixed_life_ends_on_anothers_schedule(life, together):
    scheduled = {"life": {"dist": "fixed", "value": 10}, "repair": {"dist": "fixed", "value": 2}}
    other = {"life": {"dist": "fixed", "value": life}, "repair": {"dist": "exponential", "mean": 1}}
    result = exact("a or b", {"a": scheduled, "b": other}, times=[23.5, 30])
    assert ("caused" not in result) == together
    if not together:  # b fails at 23, while a is down from 22 to 24
        np.testing.assert_allclose(result["caused"].isel(time=-1), [0, 1], atol=1e-6)


def test_another_draw_of_one_distribution_reuses_the_diagram_and_the_other_solutions():
    exact("a and (b or c)", {"default": AGEING[0]}, 7)
    before = compile_structure.cache_info().misses, equation.solve_renewal.cache_info().misses
    exact("a and (b or c)", {"default": AGEING[0], "b": unit(3.21, 1, (2, 2))}, 7)
    assert (compile_structure.cache_info().misses, equation.solve_renewal.cache_info().misses) == (
        before[0],
        before[1] + 1,
    )


def test_a_store_has_the_plain_functions_result_and_prints_it(client, store, capsys):
    keys = {"structure": {"works": "a and (b or c)"}, "components": {"default": AGEING[0]}, "horizon": 7}
    dstoch.run({"steps": {"s": {"kind": "availability", "method": "exact", **keys}}}, out=store, client=client)
    xr.testing.assert_equal(plain_xarray(store, "s"), exact(**keys))
    echo_answers("s", plain_xarray(store, "s"))
    assert re.search(r"(?s)by the exact method.*improve a first.*of 2 minimal cut sets", capsys.readouterr().out)


def test_a_simulation_that_sees_too_little_points_to_the_exact_method():
    with pytest.warns(dstoch.DstochWarning, match='No system failure was seen.*method = "exact"'):
        dstoch.availability("a or b or c", {"default": unit(1e4, 0.01)}, 10, replications=100)


@pytest.mark.parametrize("size", [5, 8])
def test_a_diagram_beyond_the_limit_is_refused_but_can_be_simulated(size):
    edges = {f"e{a}{b}": [a, b] for a in range(size) for b in range(a)}
    keys = {"structure": {"edges": edges, "source": 0, "terminal": [1, 2, 3, 4]}, "horizon": 5, "intervals": 50}
    keys["components"] = {"default": unit(1, 2)}
    with pytest.raises(dstoch.InputError, match=r'limit of 100 nodes\. Use method = "simulation"'):
        exact(**keys, max_nodes=100)
    without, with_one = (dstoch.availability(**keys, replications=300, max_nodes=most) for most in (100, 10**6))
    for name in ("downtime", "birnbaum", "birnbaum_interval", "caused"):
        xr.testing.assert_equal(without[name], with_one[name])


@pytest.mark.parametrize(("value", "count"), [(0.2, 1), (0.0, 1), (np.nan, 0)])
def test_a_value_whose_error_is_unknown_gets_a_warning(value, count):
    result = xr.Dataset({"natvig": ("component", [0.1, value]), "natvig_error": ("component", [0, np.nan])})
    said = list(about_the_numerical_errors(result))
    assert ["natvig could not be estimated" in warning for warning in said] == [True] * count
