"""What every plot does to its figure."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def with_literal_text(figure: "Figure") -> "Figure":
    """Show titles and labels as they were typed. Matplotlib reads "$5-$10" as mathematics."""
    from matplotlib.ticker import FixedLocator

    for axes in figure.axes:
        legend = axes.get_legend()
        texts = [axes.title, *(legend.get_texts() if legend else ())]
        for axis in (axes.xaxis, axes.yaxis):
            named = isinstance(axis.get_major_locator(), FixedLocator)  # other ticks are numbers
            texts += [axis.label, *(axis.get_majorticklabels() if named else ())]
        for text in texts:
            text.set_parse_math(False)
    return figure
