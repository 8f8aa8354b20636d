import pytest
from hypothesis import given
from hypothesis import strategies as st

from dstoch.presentation.words import format_number, format_percent
from dstoch.report.summaries import findings_of


@pytest.mark.parametrize(
    ("step", "sentence"),
    [
        ("pump", "The system is available 99.00% of the time, over 1,000 years."),
        ("pump", "Expect 10 years of downtime in all, from 1,000 system failures on average."),
        ("plant", "For less downtime, improve <script>alert(1)</script> first."),
        ("safe", "The system was never down in 300 simulated runs of 1 year."),
        ("safe", "its chance of an outage is below 0.99%."),  # 1 - 0.05 ** (1 / 300)
        ("seals", "A unit lasts 5 years on average, and one in ten fails within 0.527 years (190 days)."),  # -5 ln 0.9
        ("seals", "This rests on 4 failures and 1 unit that had not failed."),
        ("pipes", "Already at the limit: C."),
        ("pipes", "Of the others, attend to unit B first"),
        ("level", "At 3 years, the level of wear is 1.5 on average."),
        ("level", "With a chance of 90% it lies between 0.409 and 3.15."),  # a gamma law of shape 3 and rate 2
        ("inspections", "The model does not explain the data: 1 of 2 observations fell outside every run."),
        ("curve", "came from old."),
        ("fit", "This rests on 4 readings."),
    ],
)
def test_the_words_say_what_is_known_to_be_so(tree, step, sentence):
    assert sentence in " ".join(findings_of(tree[step].to_dataset()))


def test_a_tie_names_no_winner(tree):
    plant = tree["plant"].to_dataset().copy(deep=True)
    plant["rank_best"][:, -2:] = 1
    assert "The results do not tell these apart." in " ".join(findings_of(plant))


@given(st.floats(1e-14, 0.1), st.integers(1, 3))
def test_an_availability_is_never_rounded_up_to_perfection(missing, digits):
    assert 100 - float(format_percent(1 - missing, digits).removesuffix("%")) == pytest.approx(
        100 * missing, rel=0.51, abs=0
    )


@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_a_number_keeps_its_three_digits(value):
    assert float(format_number(value).replace(",", "")) == float(f"{value:.3g}")
