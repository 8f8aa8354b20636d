"""What is drawn of the result."""

from dstoch.presentation.canvas import Plot, one_panel


def plots(result, others):
    def draw(figure):
        one_panel(figure, "", "chance").bar(["fails", "holds"], [result["failure"], 1 - result["failure"]])

    yield Plot("outcomes", "Does the part hold?", "From the simulated parts.", draw)
