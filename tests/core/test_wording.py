import pytest

from dstoch.core.wording import format_duration, format_estimate, format_size


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.28327, 0.0010072, "0.2833 ± 0.0010"),
        (1.57576, 0.0039, "1.576 ± 0.004"),
        (4.4999, 0.097, "4.50 ± 0.10"),
        (123456.7, 830, "123500 ± 800"),
        (-0.0004, 0.05, "0.00 ± 0.05"),
        (3.14159e-12, 2.1e-14, "(3.142 ± 0.021)e-12"),
        (5e-324, 5e-324, "(5 ± 5)e-324"),
        (100.0, 0.0, "100 ± 0"),
        (0.25, float("nan"), "0.25 ± ?"),
    ],
)
def test_estimates_are_rounded_by_their_error(value, error, text):
    assert format_estimate(value, error) == text


def test_durations_and_sizes():
    assert [format_duration(s) for s in (0.01, 3.26, 75, 600, 9000, 1e6)] == [
        "0.1 s",
        "3.3 s",
        "75 s",
        "10 min",
        "2.5 h",
        "12 days",
    ]
    assert [format_size(size) for size in (10, 86_400, 4.21e9)] == ["1 kB", "86 kB", "4.2 GB"]
