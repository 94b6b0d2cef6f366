"""Pictures of a result. Each function takes axes, or makes them, and returns them.

A class has the same colour in every picture. Names are drawn as given, never as mathematics.
"""

from pyro_rffhsmm.report.panels import plot_chains, plot_durations, plot_template, plot_transitions
from pyro_rffhsmm.report.style import class_color
from pyro_rffhsmm.report.timeline import plot_segmentation

__all__ = [
    "class_color",
    "plot_chains",
    "plot_durations",
    "plot_segmentation",
    "plot_template",
    "plot_transitions",
]
