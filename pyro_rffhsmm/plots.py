"""Matplotlib plots of a result.

Each ``plot_`` function draws on the axes that it is given, or else on a new figure, and returns the
axes. A class has the same colour in every plot. Names are drawn literally, so dollar signs in them
do not start Matplotlib's mathtext.
"""

from pyro_rffhsmm.report.figures import (
    plot_chains,
    plot_comparison,
    plot_durations,
    plot_segmentation,
    plot_template,
    plot_transitions,
)
from pyro_rffhsmm.report.style import class_color

__all__ = [
    "class_color",
    "plot_chains",
    "plot_comparison",
    "plot_durations",
    "plot_segmentation",
    "plot_template",
    "plot_transitions",
]
