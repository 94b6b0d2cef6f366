"""The tuning of the search for a starting state. ``driver`` describes the search itself."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class SearchConfig:
    """The settings of a search.

    Benchmarks pass one as ``search=`` to ``segment`` or ``BlockedGibbs.run``. The class is not
    public, and its fields may change between releases.

    :ivar subsample_segments: the size of the subsample, in segments of the typical duration.
    :ivar segments_per_class: with many classes, the subsample has this many segments for each.
    :ivar window_segments: a long recording is cut into windows of at least this many typical
        durations, from which the subsample is drawn.
    :ivar half_rate_frames: to save time, a search from a random start uses only every other frame
        if the subsample has at least this many frames, and no known labels.
    :ivar half_rate_duration: half rate also needs a typical duration of at least this many frames,
        so that segments keep their shape.
    :ivar inverse_temperature: the exponent on the emission density. It is below 1 because
        neighbouring frames of real recordings are correlated. At full weight, the model would
        explain that correlation with extra segments.
    :ivar half_rate_inverse_temperature: the exponent at half rate, where frames are less
        correlated.
    :ivar annealing_sweeps: the number of sweeps before the first round.
    :ivar first_share: from a random start, annealing begins at this share of the inverse
        temperature, and reaches all of it after half of its sweeps.
    :ivar rounds: the most rounds of splitting and merging.
    :ivar sweeps_per_round: the number of sweeps after the moves of each round.
    :ivar penalty_per_class: the cost of keeping a class, as a share of the log evidence of the
        current classes minus that of a single class. Two clusters are merged if that loses less
        than this cost. None keeps all of the model's classes in use.
    :ivar dropout: the share of segments whose frames are hidden from each update of the parameters.
        Without dropout, a segment would never leave a class that has overfitted it.
    :ivar rounds_without_dropout: this many of the last rounds have no dropout, which would empty a
        class that has one segment. A search that ends early may not reach them. A search without
        rounds has no dropout at all.
    :ivar max_unknown_per_known: if a class has segments with known labels, its updates see on
        average at most this many other segments for each, which keeps it close to what the user
        labelled.
    :ivar agreement_to_stop: the rounds end early if there are three or more chains, and the most
        central one differs from the others on less than this share of the frames, on average.
    :ivar realign: whether each round also moves boundaries, first all together and then class by
        class. That helps if motions have sharp boundaries and there are classes to spare, but it
        doubles the cost.
    :ivar final_shift: the distance by which the last step tries to move all boundaries together, in
        both directions, as a fraction of the segments' median duration. Zero skips that step.
    :ivar spare_chains: how many chains ``BlockedGibbs`` adds to a search from random starts, so
        that even a run with one chain has a choice between modes.
    """

    subsample_segments: int = 260
    segments_per_class: int = 22
    window_segments: int = 24
    half_rate_frames: float = 2500
    half_rate_duration: float = 14
    inverse_temperature: float = 0.45
    half_rate_inverse_temperature: float = 0.7
    annealing_sweeps: int = 6
    first_share: float = 0.45
    rounds: int = 6
    sweeps_per_round: int = 2
    penalty_per_class: float | None = 0.0
    dropout: float = 0.3
    rounds_without_dropout: int = 2
    max_unknown_per_known: float = 3.0
    agreement_to_stop: float = 0.05
    realign: bool = True
    final_shift: float = 0.04
    spare_chains: int = 2

    @property
    def num_steps(self) -> int:
        """The usual number of sweeps, and one more for the final shift, for the progress bar."""
        return self.annealing_sweeps + self.rounds * self.sweeps_per_round + bool(self.final_shift)

    def subsample_frames(self, num_classes: int, typical_duration: float) -> int:
        """Return the number of frames that the subsample should have."""
        num_segments = max(self.subsample_segments, self.segments_per_class * num_classes)
        return round(num_segments * typical_duration)
