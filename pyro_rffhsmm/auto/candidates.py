"""The models between which ``segment`` chooses, and the rule by which it does."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from pyro_rffhsmm.auto.bounds import Bounds
from pyro_rffhsmm.models import MotionModel
from pyro_rffhsmm.ops.semi_markov import Censoring
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.signals.batch import Batch
from pyro_rffhsmm.signals.preparation import Preparation
from pyro_rffhsmm.signals.steps.innovations import Innovations
from pyro_rffhsmm.util.shards import Shards

FULL_COVARIANCE_CHANNELS = 32  # with more, a class has too few frames for a covariance matrix

# What the previous frame leaves unpredicted has little shape, so those templates are small and
# coarse. Their noise prior is worth this share of a class's frames, or classes split by vigour.
RHYTHM_TEMPLATE_SCALE, RHYTHM_POSITIONS, RHYTHM_NOISE_SHARE = 0.15, 16, 0.07

# Rhythms must be better on all three counts. These were set on the sets in docs/benchmarks.md.
LEAST_GAIN = 0.09  # nats a value
MOST_DISAGREEMENT = 0.75  # as a share of that of shapes
LEAST_STEADIER = 0.05  # and as a difference from it


class Candidate(NamedTuple):
    """One way to look at the recordings."""

    name: str
    description: str
    on_changes: bool  # whether the model sees what the previous frame leaves unpredicted
    class_price: float  # see Search.price

    def preparation(self, scaling: Preparation, batch: Batch, shards: Shards) -> Preparation:
        if not self.on_changes:
            return scaling
        signal = scaling.through_steps(batch)
        joint = signal.data.size(1) <= FULL_COVARIANCE_CHANNELS
        return scaling.then(Innovations.fit(signal, joint, shards))

    def model(
        self, num_classes: int, bounds: Bounds, data: Tensor, censored: Censoring
    ) -> MotionModel:
        full = data.size(1) <= FULL_COVARIANCE_CHANNELS
        model = MotionModel(
            num_classes, *bounds, full_covariance=full, censored=censored, num_channels=data.size(1)
        )
        if not self.on_changes:
            return model
        return replace(
            model,
            template_scale=RHYTHM_TEMPLATE_SCALE,
            num_positions=RHYTHM_POSITIONS,
            noise_frames=max(model.noise_frames, RHYTHM_NOISE_SHARE * len(data) / num_classes),
        )


SHAPES = Candidate("shapes", "each class follows its own template", False, 0.012)
RHYTHMS = Candidate("rhythms", "each class changes from frame to frame in its own way", True, 0.0)


class Trial(NamedTuple):
    """A candidate fitted to an excerpt."""

    candidate: Candidate
    preparation: Preparation
    result: Result
    log_density: float  # for each value, in the same units for every candidate

    @property
    def disagreement(self) -> float:
        """The mean share of frames on which two chains differ."""
        distance = self.result.chain_distance
        return float(distance.sum()) / max(1, len(distance) * (len(distance) - 1))


def choose_trial(trials: list[Trial]) -> int:
    """The index of the trial to go on with.

    Likelihood alone would always favour rhythms, which can use the previous frame. They are
    chosen only if their chains also agree better, the sign of a model that fits one reading.
    """
    if len(trials) == 1 or trials[1].result.interrupted:
        return 0
    shapes, rhythms = trials
    limit = min(MOST_DISAGREEMENT * shapes.disagreement, shapes.disagreement - LEAST_STEADIER)
    likelier = rhythms.log_density > shapes.log_density + LEAST_GAIN
    return 1 if likelier and rhythms.disagreement < limit else 0
