import json
import sys
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr

import dstoch
from dstoch.presentation.canvas import Plot, encode_figure, histogram, line, one_panel, rows
from dstoch.report.summaries import findings_of
from dstoch.steps.registry import KINDS

EXPECTED = {
    "gates": ["fan", "distribution", "surface"],
    "inspections": ["fan", "densities"],
    "fit": ["profiles", "traces"],
    "plant": ["availability", "importance", "importance-barlow-proschan", "importance-natvig", "downtime"],
    "pump": ["availability"],
    "safe": ["availability"],
    "seals": ["probability", "distribution", "density", "hazard"],
    "pipes": ["paths", "life", "remaining-life"],
    "level": ["distribution", "density"],
    "log": ["causes"],
    "curve": ["likelihood", "causes", "events"],
    "iterations": ["iterations", "causes", "events"],
}


def drawn(figure, label, panel=0):
    (artist,) = [each for each in figure.axes[panel].get_children() if each.get_label() == label]
    return artist


def band_at(figure, label, x):
    corners = np.concatenate([path.vertices for path in drawn(figure, label).get_paths()])
    heights = corners[np.isclose(corners[:, 0], x), 1]
    return heights.min(), heights.max()


def texts(figure):
    root = ElementTree.fromstring(encode_figure(figure, "svg"))
    return ["".join(each.itertext()).lstrip("\u200b") for each in root.iter("{http://www.w3.org/2000/svg}text")]


def test_every_kind_of_step_has_its_words_and_plots(tree):
    assert set(KINDS) == {node.attrs["kind"] for node in tree.children.values()}


@pytest.mark.parametrize("step", EXPECTED)
def test_each_plot_has_a_title_and_labelled_axes(tree, step):
    figures = dstoch.plots(tree[step])
    assert set(figures) >= set(EXPECTED[step])
    for figure in figures.values():
        assert figure.get_suptitle()
        assert figure.axes[-1].get_xlabel()
        assert all(axes.get_ylabel() and axes.has_data() for axes in figure.axes)


def test_the_fan_has_the_quantiles_and_the_readings_of_the_same_model(tree):
    fan, gates = dstoch.plot(tree["gates"], "fan"), tree["gates"].to_dataset()
    assert band_at(fan, "5% to 95% of runs", 6) == tuple(gates["corroded_quantile"].sel(time=6, quantile=[0.05, 0.95]))
    assert drawn(fan, "readings of inspections").get_xydata().tolist() == [[6, 2.5], [10, 95]]
    assert (fan.axes[0].get_xlabel(), fan.axes[0].get_ylabel()) == ("time (years)", "corroded (%)")

    other = json.loads(gates.attrs["settings"]) | {"parameters": {"nu": 1}}
    unrelated = xr.DataTree.from_dict(
        {"a": gates.assign_attrs(settings=json.dumps(other)), "b": tree["inspections"].dataset}
    )
    assert not any("readings" in text for text in texts(dstoch.plot(unrelated["a"])))
    assert drawn(dstoch.plot(unrelated["a"], readings=tree["inspections"]), "readings").get_ydata().tolist() == [
        2.5,
        95,
    ]


def test_the_surface_tells_starts_from_spread(tree):
    figure, cause = dstoch.plot(tree["gates"], "surface"), tree["gates"]["corrosion_cause"].values[0]
    (image,) = figure.axes[0].images
    pixels = image.to_rgba(image.get_array())
    for code, name in enumerate(["intact", "started here", "spread from a neighbour"]):
        key = drawn(figure, f"{name}: {100 * (cause == code).mean():.4g}%")
        assert np.allclose(pixels[cause == code], mpl.colors.to_rgba(key.get_color()))


def test_bars_are_ranked_and_keep_their_names(tree):
    axes, stake = dstoch.plot(tree["plant"], "importance").axes[0], tree["plant"]["improvement_potential"]
    assert [bar.get_width() for bar in axes.patches] == sorted(stake.values, reverse=True)
    names = [
        "".join(label.get_text().lstrip("\u200b").replace("\\$", "$").split("\n")) for label in axes.get_yticklabels()
    ]
    assert stake.sel(component=names).values.tolist() == sorted(stake.values, reverse=True)


def test_the_probability_plot_straightens_an_exponential_life(tree):
    x, y = drawn(dstoch.plot(tree["seals"], "probability"), "fitted exponential").get_data()
    np.testing.assert_allclose(y, np.log(x / 5), atol=1e-6)  # 20 years on test, and 4 failures


def test_running_totals_end_at_the_expected_counts(tree):
    total = drawn(dstoch.plot(tree["curve"], "causes"), "old").get_ydata()[-1]
    assert total == pytest.approx(float(tree["curve"]["expected_count"].sel(transition="old", symbol="bad")))


@pytest.mark.parametrize("name", ["$x^2$", r"$\frac{1$", r"a\$b$", "_first", "<b>&amp;</b>", "100% {x}", "泵"])
def test_a_name_stays_text_whatever_the_settings(name):
    def draw(figure):
        rows(figure, name, name, [name]).plot([0, 1])
        line(figure.axes[0], [0, 1], [0, 0], name)

    with mpl.rc_context({"text.usetex": True}):
        assert texts(Plot("x", name, "", draw).figure()).count(name) == 5


def test_a_histogram_of_counts_has_no_comb():
    values = np.repeat(np.arange(97) / 100, 30)
    (steps,) = Plot("x", "x", "", lambda f: histogram(one_panel(f, "x", "y"), values)).figure().axes[0].patches
    heights = steps.get_data().values
    assert heights.sum() == pytest.approx(100)
    assert np.ptp(heights[:-1]) < 1e-9


def test_a_notebook_shows_a_plain_function_s_result_without_pyplot():
    pyplot = "matplotlib.pyplot" in sys.modules
    result = dstoch.simulate(
        {"type": "corrosion", "lattice": [5, 5]}, {"nu": 0.1, "q": 1, "delta": 0}, [1], replications=99, keep=False
    )
    assert dstoch.plot(result)._repr_png_().startswith(b"\x89PNG")
    assert ("matplotlib.pyplot" in sys.modules) == pyplot


def test_wrong_arguments_say_what_would_do(tree):
    with pytest.raises(dstoch.InputError, match=r'Did you mean "fan".*Choose from: fan, distribution, surface'):
        dstoch.plot(tree["gates"], "fans")
    with pytest.raises(dstoch.InputError, match=r'tree\["gates"\]'):
        dstoch.plot(tree)
    with pytest.raises(dstoch.InputError, match="whole result"):
        dstoch.plot(tree["gates"]["corroded_mean"])
    with pytest.raises(dstoch.InputError, match="readings"):
        dstoch.plot(tree["gates"], readings=tree["plant"])


def swept(result, **values):
    """Repeat a result along new dimensions, with a factor of 1, 2, 3... at the points of the first."""
    result = result.to_dataset().load().expand_dims(values).copy(deep=True)
    first = next(iter(values))
    factor = xr.DataArray(1.0 + np.arange(len(values[first])), dims=first)
    for name in {"downtime_mean", "corroded_mean", "estimate", "loglik"} & set(result):
        result[name] = (result[name] * factor).assign_attrs(result[name].attrs)
    return result.assign_attrs(sweeps=json.dumps({dim: f"some.{dim}" for dim in values}))


def test_a_sweep_is_drawn_in_order_with_its_paired_changes(tree):
    result, mean = swept(tree["plant"], repair=[2.0, 1.0, 4.0]), float(tree["plant"]["downtime_mean"])
    result["downtime_mean_change"] = ("repair", [0, mean, 2 * mean], {"units": "years"})
    result["downtime_mean_change_se"] = ("repair", [0, 0.01, 0.02])
    figures = dstoch.plots(result)
    np.testing.assert_allclose(
        figures["sweep"].axes[0].lines[0].get_xydata(), [[1, 2 * mean], [2, mean], [4, 3 * mean]]
    )
    (bars,) = figures["sweep-change"].axes[0].collections
    np.testing.assert_allclose([np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], [0.0196, 0, 0.0392], rtol=1e-4)
    assert "repair = 2" in figures["downtime"].get_suptitle().replace("\n", " ")
    said = findings_of(result)
    assert f"from {mean:.3g} years with repair = 2, up to {3 * mean:.3g} years with repair = 4" in said[0]
    assert f"raises it by {2 * mean:.3g} years, give or take 0.039 years" in said[1]


@pytest.mark.parametrize("step", ["gates", "inspections", "fit", "pump", "seals", "pipes", "level", "log", "curve"])
def test_any_step_may_be_swept_over_text_and_numbers(tree, step):
    result = swept(tree[step], law=np.array(["$a", "b"], object), size=[1, 2, 3])
    assert {"$a", "b", "law", "size = 3"} <= set(texts(dstoch.plot(result, "sweep")))
    assert "With law = $a, size = 1" in findings_of(result)[-1]


def test_the_first_point_of_a_sweep_has_none_of_the_others_padding(tree):
    curve = drawn(dstoch.plot(tree["periods"], "availability"), "at that moment")
    assert curve.get_xdata().tolist() == [0, 5, 10]
    np.testing.assert_allclose(curve.get_ydata(), 90 + 10 * np.exp(-curve.get_xdata() / 0.9), rtol=1e-6)
    assert [axes.get_ylabel() for axes in dstoch.plot(tree["laws"], "sweep").axes] == [
        "mean life (years)",
        "log likelihood",
    ]
    assert "first point of the sweep: A unit lasts 5 years" in findings_of(tree["laws"].to_dataset())[-1]


def test_the_band_from_limited_data_is_apart_from_the_simulation_s_error(tree):
    plant = tree["plant"].to_dataset()
    result = plant.assign(
        availability_input_lower=plant["availability"] - 0.2,
        availability_input_upper=plant["availability"] * 0 + 1,
        unavailability_mean_draws=("draw", np.linspace(0.1, 0.3, 201)),
        unavailability_mean_input_lower=0.105,
        unavailability_mean_input_upper=0.295,
        uncertainty_share=("fit", [0.25, 0.75]),
    ).assign_coords(fit=["seals", "pipes"])
    figures, at = dstoch.plots(result), float(plant["availability"].sel(time=50))
    assert band_at(figures["availability"], "95% band from the fits", 50) == pytest.approx((100 * at - 20, 100))
    assert "95% simulation error" in texts(figures["availability"])
    assert [label.get_text() for label in figures["uncertainty-shares"].axes[0].get_yticklabels()] == ["pipes", "seals"]
    said = " ".join(findings_of(result))
    assert "from 70.5% to 89.5%" in said
    assert "More data for pipes would help most: it accounts for 75%" in said
