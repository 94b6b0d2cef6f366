"""The base class of the ready-made models, and helpers for checking arguments and sampling sites.

``RFFHSMM`` and ``MotionModel`` are hidden semi-Markov models (HSMMs). A *class* is a hidden state,
and a *segment* is one visit to a class. A class's *template* is the mean trajectory of its
segments, and a *position* is an index along the template. A *recording* is a sequence of *frames*
(time steps), each of which has D *channels*.

Shapes: C classes, D channels and G positions.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.families import broadcast_prior
from pyro_rffhsmm.distributions.validation import check_bounds
from pyro_rffhsmm.ops.types import Censoring
from pyro_rffhsmm.util.checks import check_count, check_memory

# The memory needed per entry of the transition matrix, given that a Gibbs sweep holds about a dozen
# float64 copies of the matrix. It is used to refuse a number of classes that cannot fit in memory.
BYTES_PER_TRANSITION = 100


@dataclass(eq=False)
class TemplateModel(ABC):
    """A Pyro model of an HSMM, whose subclasses supply the transitions, durations and emissions.

    Calling an instance runs the methods ``transitions``, ``durations`` and ``emissions``, which
    sample any latent sites that they need. It then observes or simulates the recordings at the site
    ``obs``. Each of the three methods receives ``ones``, a vector (D,) of ones with the data's
    dtype and device (or torch's defaults, if there is no data), from which to build its tensors.

    :param num_classes: the number of hidden states, C.
    :param min_duration: the shortest allowed segment, in frames.
    :param mean_duration: the typical length of a segment, in frames.
    :param max_duration: the longest allowed segment, in frames.
    :param censored: which edges of a recording may cut a segment short: ``"none"``, ``"end"`` or
        ``"both"``.
    :param stretch: whether a template is stretched to the duration of each segment. Otherwise it
        advances by one position per frame.
    :param num_channels: the number of channels to simulate. It is ignored when there is data.
    """

    num_classes: int
    min_duration: int
    mean_duration: float
    max_duration: int
    _: KW_ONLY
    censored: Censoring = "end"
    stretch: bool = False
    num_channels: int = 1

    def __post_init__(self) -> None:
        """Check the classes, durations and censoring, and that the transitions fit in memory."""
        check_count("num_classes", self.num_classes)
        self.num_classes = int(self.num_classes)
        check_memory({"num_classes": BYTES_PER_TRANSITION * self.num_classes**2})
        check_durations(self.min_duration, self.mean_duration, self.max_duration, self.censored)

    def __call__(
        self, data: Tensor | None = None, lengths: Tensor | Sequence[int] | None = None
    ) -> Tensor:
        """Run the Pyro model: sample its parameters, then observe or simulate the recordings.

        :param data: the recordings, concatenated into one tensor ``(frames, channels)``, in which
            NaN marks a missing value. With None, recordings are simulated from the prior.
        :param lengths: the number of frames in each recording. The lengths are required for
            simulation. If they are omitted, ``data`` is a single recording.
        :returns: the value of the site ``obs``, which is ``data`` or the simulated frames.

        Example:

        >>> from pyro import poutine
        >>> from pyro_rffhsmm import RFFHSMM
        >>> model = RFFHSMM(3, min_duration=5, mean_duration=10, max_duration=15, num_channels=2)
        >>> simulated = model(None, [50, 40])
        >>> simulated.shape
        torch.Size([90, 2])
        >>> trace = poutine.trace(model).get_trace(simulated, [50, 40])
        >>> trace.observation_nodes
        ['obs']
        """
        ones, lengths = ones_and_lengths(data, lengths, self.num_channels)
        initial, transition = self.transitions(ones)
        duration = self.durations(ones)
        emission = self.emissions(ones)
        return self.observe(data, lengths, initial, transition, duration, emission)

    def observe(
        self, data: Tensor | None, lengths: Tensor | Sequence[int], *parts: Any, **options: Any
    ) -> Tensor:
        """Observe ``data`` at the ``HiddenSemiMarkov`` site ``obs``, or simulate if it is None.

        This method is internal to the package.

        :param parts: the distribution's ``initial``, ``transition``, ``duration`` and ``emission``.
        :param options: further keyword arguments of the distribution, such as ``groups``, which
            assigns the recordings to different sets of parameters.
        """
        hsmm = HiddenSemiMarkov(
            *parts,
            **options,
            min_duration=self.min_duration,
            max_duration=self.max_duration,
            lengths=lengths,
            censored=self.censored,
            stretch=self.stretch,
        )
        return pyro.sample("obs", hsmm, obs=data)

    @abstractmethod
    def transitions(self, ones: Tensor) -> tuple[Tensor, Tensor]:
        """Return the initial probabilities (C,) and the transition matrix (C, C)."""

    @abstractmethod
    def durations(self, ones: Tensor) -> Distribution:
        """Return the distribution of a segment's duration, with batch shape () or (C,)."""

    @abstractmethod
    def emissions(self, ones: Tensor) -> Distribution:
        """Return the distribution of a frame, with batch shape (C, G) and event shape (D,)."""


def ones_and_lengths(
    data: Tensor | None, lengths: Tensor | Sequence[int] | None, num_channels: int
) -> tuple[Tensor, Tensor | Sequence[int]]:
    """Check the arguments of a call to a model, and return its ``ones`` and ``lengths``.

    :param num_channels: the number of channels to use if ``data`` is None.
    :returns: a vector (D,) of ones with the data's dtype and device, and the recordings' lengths.
        If no lengths were given, all of the data is one recording.
    :raises ValueError: if both ``data`` and ``lengths`` are None, or ``data`` has no channel axis.
    """
    if data is None:
        if lengths is None:
            raise ValueError("To simulate, give the lengths: model(None, [200, 150]).")
        return torch.ones(num_channels), lengths
    if data.dim() < 2:
        raise ValueError("The data needs shape (frames, channels); use data[:, None].")
    return data.new_ones(data.size(-1)), [data.size(-2)] if lengths is None else lengths


def check_durations(
    min_duration: int, mean_duration: float, max_duration: int, censored: Censoring = "end"
) -> None:
    """Raise ``ValueError`` unless ``1 <= min_duration <= mean_duration <= max_duration``.

    The minimum and the maximum must also be integers, and ``censored`` must be "none", "end" or
    "both".
    """
    check_bounds(min_duration, max_duration, censored)
    if not min_duration <= mean_duration <= max_duration:
        raise ValueError(
            f"mean_duration ({mean_duration}) is outside min_duration..max_duration "
            f"({min_duration}..{max_duration}). Put the three in order."
        )


def sample_site(name: str, prior: Distribution, *shape: int) -> Tensor:
    """Sample a Pyro site of the given shape, from independent copies of ``prior``.

    The prior is broadcast to ``shape``, and all of the site's dimensions are event dimensions.

    :param shape: the shape of the site's value, which ends with the prior's event shape.
    :raises ValueError: if the prior does not broadcast to that shape.
    """
    return pyro.sample(name, broadcast_prior(name, prior, shape, event_dim=len(shape)))
