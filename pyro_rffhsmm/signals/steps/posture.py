"""Remove a tracked body's location and heading from its points, so that only its posture remains.

Without this, a model of a moving animal or person would learn classes for where the body is and
which way it faces. ``CentreOnBody`` does the removal. It is a *mend* (a preparation step that
repairs recordings), named "body" in the ``mend`` option. ``detect_body_motion`` decides whether
this mend is needed.

A *point* is two or three channels that hold one tracked location, such as ``nose_x`` and
``nose_y``. A body's *reference shape* is the typical arrangement of its points, centred on the
origin. Its *radius* is the root mean square distance of those points from the origin.

The last axis of a tensor of points holds the two horizontal coordinates, and then the vertical one
if there is one. Horizontal vectors are handled as complex numbers, so that a rotation is a
multiplication. A frame's *heading* is the complex number of modulus one that rotates the reference
shape onto the frame's points.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.ops.types import start_offsets
from pyro_rffhsmm.signals.channels import Vector, find_points
from pyro_rffhsmm.signals.steps.base import (
    Detection,
    DetectionInput,
    Mend,
    Signal,
    fill_gaps,
    suggest_mend,
)

# The reference shape is refined this many times, by aligning all frames to it and averaging them.
NUM_ALIGNMENT_ROUNDS = 3
# Points clearly belong to one body if their median distance from the aligned reference shape (the
# misfit) is below this many radii.
MAX_MISFIT = 0.5
# A looser threshold on the misfit, used for the warning that suggests the mend to the user.
MAX_MISFIT_FOR_WARNING = 0.8
# A body travels if its median horizontal distance from its mean location is above this many radii.
MIN_TRAVEL = 1.0
# A body turns if the modulus of its mean heading is below this. Headings that are spread evenly
# over about 70 degrees to either side give this value.
MAX_HEADING_CONCENTRATION = 0.75
# The warning needs only this fraction of the travel or the turning that ``MIN_TRAVEL`` and
# ``MAX_HEADING_CONCENTRATION`` require (see ``_BodyFit.travels_or_turns``).
WARNING_MOTION_FRACTION = 0.5
# To tell whether a single point roams (wanders slowly over a large area), its displacement is
# measured over this fraction of a recording's length.
ROAMING_LAG_FRACTION = 1 / 40
# The point roams if the median displacement is below this fraction of the point's median distance
# from its mean location.
MAX_ROAMING_DISPLACEMENT = 0.3


@dataclass(frozen=True, eq=False)
class CentreOnBody(Mend):
    """A step that shifts and rotates each frame's points onto the body's reference shape.

    The rotation is about the vertical. Two channels are appended: the body's speed, in the points'
    units per frame, and its turning rate, in radians per frame.

    If only one point is tracked, its coordinates become zero, so only its speed and turning rate
    carry information. Its heading is then the direction in which it moves.

    :cvar kind: this mend's key in the ``mend`` argument of ``segment``.
    :cvar action: the sentence that tells the user what was done, with ``{}`` for the channels.
    :ivar channels: the channel of each coordinate of each point; (points, 2 or 3). The two
        horizontal coordinates come first.
    :ivar shape: the reference shape, as a coordinate for each entry of ``channels``.
    """

    kind = "body"
    action = "Centred {} on the body and turned them to its heading, keeping speed and turning."

    channels: Tensor
    shape: Tensor

    def apply(self, signal: Signal) -> Signal:
        """Align the points of whole recordings, and append the speed and the turning rate.

        Both new channels are NaN in a recording's first frame. For a single point, the turning rate
        is NaN in the second frame too.
        """
        data = signal.data.clone()
        alignment = _align_to_shape(data[:, self.channels], self.shape)
        data[:, self.channels] = alignment.points
        velocity = alignment.centre - _previous_rows(alignment.centre, signal.lengths)
        heading = _horizontal(velocity) if len(self.shape) == 1 else alignment.heading
        turning_rate = (heading * _previous_rows(heading, signal.lengths).conj()).angle()
        return signal._replace(data=torch.column_stack([data, velocity.norm(dim=1), turning_rate]))

    def advance(self, data: Tensor, memory: Tensor | None, last: bool) -> tuple[Tensor, Tensor]:
        """Do as ``apply`` does, for the next frames of a recording that is still arriving.

        :param memory: the two previous input frames, or None in the first call. Two are kept
            because a single point's turning rate depends on three consecutive frames.
        :param last: whether the recording ends here. It has no effect, as no frames are held back.
        :returns: the output frames, and the memory for the next call.
        """
        return self.advance_with_context(data, memory, last, look_back=2)

    def invert(self, data: Tensor, lead_in: Signal | None) -> Tensor:
        """Convert output frames to the input's channels, by dropping the speed and turning rate.

        The body's location and heading are not restored, so ``lead_in`` (the input frames that lead
        up to ``data``) is not used.
        """
        return data[..., :-2]

    def invert_along(self, data: Tensor, signal: Signal) -> Tensor:
        """Put estimated postures at the location and heading that the body has in ``signal``.

        Both are interpolated across frames in which too few points were observed.
        """
        alignment = _align_to_shape(signal.data[:, self.channels].to(data), self.shape)
        centre = fill_gaps(alignment.centre, signal.lengths, interpolate=True)
        direction = torch.view_as_real(alignment.heading).where(
            ~alignment.centre[:, :1].isnan(), torch.nan
        )
        heading = _horizontal(fill_gaps(direction, signal.lengths, interpolate=True)).angle()
        data = self.invert(data, None).clone()
        points = data[:, self.channels]
        rotated = torch.view_as_real(_horizontal(points) * torch.exp(1j * heading)[:, None])
        data[:, self.channels] = torch.cat([rotated, points[..., 2:]], 2) + centre[:, None]
        return data

    def output_names(self, names: list[str]) -> list[str]:
        """Return the input's channel names, followed by those of the two appended channels."""
        return [*names, "speed", "turning rate"]


class _Alignment(NamedTuple):
    """The result of aligning each frame's points to a reference shape."""

    points: Tensor  # (frames, points, 2 or 3), with the shift and rotation removed
    centre: Tensor  # (frames, 2 or 3), the location of the reference shape's origin
    heading: Tensor  # (frames,), complex


class _BodyFit(NamedTuple):
    """A step fitted to one body's points, with measures of how rigid and mobile the body is."""

    step: CentreOnBody
    radius: float  # in the points' units
    misfit: float  # the median distance of an aligned point from the reference shape, in radii
    travel: float  # median horizontal distance of the centre from its per-recording mean, in radii
    vertical_travel: float  # the same along the vertical; zero for points in a plane
    heading_concentration: float  # modulus of the mean heading over all recordings; 1 if constant

    def travels_or_turns(self, fraction: float = 1.0) -> bool:
        """Return whether the travel or the turning exceeds this fraction of its threshold.

        The turning is ``1 - heading_concentration``.
        """
        travels = self.travel > fraction * MIN_TRAVEL
        turns = 1 - self.heading_concentration > fraction * (1 - MAX_HEADING_CONCENTRATION)
        return travels or turns


def detect_body_motion(inputs: DetectionInput) -> Detection:
    """Propose a ``CentreOnBody`` for each body, if there is clear evidence that it is needed.

    The evidence is clear if every body stays close to its reference shape, and at least one travels
    or turns. A single point is never clear evidence. If the user asked for the mend, it is proposed
    whatever the evidence.

    If the mend is not proposed, a warning suggests it in two cases: some body passes looser
    thresholds for both its shape and its motion, or a single point wanders slowly over a large
    area.

    :raises ValueError: if the user asked for the mend, but there is no point to use. A point is
        left out if it is never fully observed, or if the user limited the mend to other channels.
    """
    data = inputs.sample.data
    points = [
        point
        for point in find_points(inputs.names)
        if inputs.allows(point.channels) and not data[:, point.channels].isnan().any(1).all()
    ]
    # If some points have three coordinates, those with only two are left out.
    num_axes = max((len(point.channels) for point in points), default=0)
    points = [point for point in points if len(point.channels) == num_axes]
    if not points:
        if inputs.is_requested:
            raise ValueError("To centre on the body, name its points' columns like nose_x, nose_y.")
        return Detection([], [])

    channels = [channel for point in points for channel in point.channels]
    if len(points) == 1:
        steps: list[Mend] = [_fit_single_point(data, channels)]
        is_clear = False
        longest_recording = max(inputs.sample.split(), key=len)
        is_suspect = _is_roaming(longest_recording[:, channels])
    else:
        bodies = _fit_bodies(inputs.sample, points)
        steps = [body.step for body in bodies]
        all_keep_shape = all(body.misfit < MAX_MISFIT for body in bodies)
        is_clear = all_keep_shape and any(body.travels_or_turns() for body in bodies)
        is_suspect = any(
            body.misfit < MAX_MISFIT_FOR_WARNING and body.travels_or_turns(WARNING_MOTION_FRACTION)
            for body in bodies
        )
    if is_clear or inputs.is_requested:
        return Detection(steps, [])
    message = "Much of what {} show may be where the body is, or which way it faces."
    warnings = suggest_mend("body", message, inputs.names, channels if is_suspect else [])
    return Detection([], warnings)


def _fit_bodies(sample: Signal, points: list[Vector]) -> list[_BodyFit]:
    """Fit all the points as one body, or fit one body for each individual.

    Individuals are fitted separately if the points' names suggest several individuals, and one
    reference shape for all the points fits badly. It fits badly if its median distance from the
    aligned points exceeds the largest individual's radius. The names alone are not enough, because
    ``left_hand`` and ``right_hand`` also look like two individuals.

    :param sample: the frames to fit, with all their channels.
    :param points: for each point, its name and the indices of its channels.
    """
    combined = _fit_body(sample, points)
    separate = [_fit_body(sample, subset) for subset in _split_by_individual(points)]
    if separate and combined.misfit * combined.radius > max(body.radius for body in separate):
        return separate
    return [combined]


def _split_by_individual(points: list[Vector]) -> list[list[Vector]]:
    """Divide points by the start of their names, as in ``mouse1_nose_x`` and ``mouse2_nose_x``.

    :returns: each individual's points. The list is empty unless all individuals have the same body
        parts, such as ``nose`` and ``tail``, and have at least two of them.
    """
    by_individual: dict[str, dict[str, Vector]] = {}
    for point in points:
        individual, *other_words = re.split("[_:.]", point.prefix)
        body_part = " ".join(other_words) + point.suffix
        by_individual.setdefault(individual, {})[body_part] = point
    have_same_parts = len({frozenset(body_parts) for body_parts in by_individual.values()}) == 1
    if not have_same_parts or len(by_individual) >= len(points):
        return []
    return [list(body_parts.values()) for body_parts in by_individual.values()]


def _fit_body(sample: Signal, points: list[Vector]) -> _BodyFit:
    """Fit one body to these points, and in three dimensions choose which axis is vertical.

    A body is expected to rotate about the vertical, and not to travel along it. So each axis is
    tried as the vertical, and the fit with the smallest ``misfit**2 + vertical_travel**2`` is
    returned.
    """
    channels = torch.tensor([point.channels for point in points])
    num_candidates = 3 if channels.size(1) == 3 else 1
    fits = [_fit_shape(sample, channels.roll(shift, 1)) for shift in range(num_candidates)]
    return min(fits, key=lambda fit: fit.misfit**2 + fit.vertical_travel**2)


def _fit_shape(sample: Signal, channels: Tensor) -> _BodyFit:
    """Estimate a body's reference shape, and measure how well it fits and how the body moves.

    This is generalised Procrustes analysis (Gower, 1975, "Generalized Procrustes analysis"), but
    without scaling, with rotations only about the vertical, and with the median as the average.

    :param channels: the channel of each coordinate; (points, 2 or 3). In three dimensions the
        vertical is last.
    """
    points = sample.data[:, channels]
    most_complete_frame = points[(~points.isnan()).sum((1, 2)).argmax()]
    shape = (most_complete_frame - most_complete_frame.nanmean(0)).nan_to_num()
    for _ in range(NUM_ALIGNMENT_ROUNDS):
        shape = _align_to_shape(points, shape).points.nanmedian(0).values.nan_to_num()
        shape = _rotate_to_first_axis(shape - shape.mean(0))
    alignment = _align_to_shape(points, shape)
    radius = shape.square().sum(1).mean().sqrt()

    def median_in_radii(vectors: Tensor) -> float:
        return float(vectors.norm(dim=-1).nanmedian() / radius)

    # Travel is measured within each recording. A recording's mean location is only a constant
    # offset, which the model can learn.
    centres = sample._replace(data=alignment.centre).split()
    displacement = torch.cat([centre - centre.nanmean(0) for centre in centres])
    return _BodyFit(
        CentreOnBody(channels, shape),
        radius=float(radius),
        misfit=median_in_radii(alignment.points - shape),
        travel=median_in_radii(displacement[:, :2]),
        vertical_travel=median_in_radii(displacement[:, 2:]),
        heading_concentration=float(alignment.heading[~alignment.heading.isnan()].mean().abs()),
    )


def _rotate_to_first_axis(shape: Tensor) -> Tensor:
    """Rotate a centred shape about the vertical, so that its long axis is the first axis.

    Of the two such rotations, this takes the one that puts the first point on the positive side.
    """
    horizontal = _horizontal(shape)
    # The sum of the squares of complex points has twice the angle of their principal axis.
    horizontal = horizontal * torch.exp(-0.5j * horizontal.square().sum().angle())
    horizontal = horizontal if horizontal[0].real >= 0 else -horizontal
    return torch.cat([torch.view_as_real(horizontal), shape[:, 2:]], 1)


def _align_to_shape(points: Tensor, shape: Tensor) -> _Alignment:
    """Align each frame's points to a reference shape, by a shift and a rotation about the vertical.

    This is least-squares (Procrustes) alignment without scaling, on the points whose coordinates
    are all observed. The other points become NaN. If the body has several points and fewer than
    two are observed, the heading is undefined, and the frame's results are all NaN.

    :param points: the coordinates; (frames, points, 2 or 3).
    :param shape: the reference shape; (points, 2 or 3).
    """
    is_observed = ~points.isnan().any(2, keepdim=True)
    is_observed &= is_observed.sum(1, keepdim=True) >= min(2, len(shape))
    points = points.where(is_observed, torch.nan)
    reference = shape.to(points).where(is_observed, torch.nan)
    centroid = points.nanmean(1, keepdim=True)
    reference_centroid = reference.nanmean(1, keepdim=True)

    # The best rotation has the angle of sum(point * conj(reference point)), both being centred.
    products = _horizontal(points - centroid) * _horizontal(reference - reference_centroid).conj()
    angle = products.nan_to_num(0.0).sum(1, keepdim=True).angle()
    heading = torch.exp(1j * angle).where(is_observed.any(1), torch.nan)

    # The centre differs from the centroid of the observed points if some points are missing.
    horizontal_centre = _horizontal(centroid) - heading * _horizontal(reference_centroid)
    vertical_centre = (centroid - reference_centroid)[..., 2:]
    centre = torch.cat([torch.view_as_real(horizontal_centre), vertical_centre], 2)
    centred = points - centre
    rotated = torch.view_as_real(_horizontal(centred) * heading.conj())
    return _Alignment(torch.cat([rotated, centred[..., 2:]], 2), centre[:, 0], heading[:, 0])


def _fit_single_point(data: Tensor, channels: list[int]) -> CentreOnBody:
    """Return the step for a body of one point, which has these channels of ``data``.

    The axes are put in order of falling variance. So in three dimensions, the axis that varies
    least is taken as the vertical. The order of the two horizontal axes sets the sign of the
    turning rate.
    """
    point = data[:, channels]
    variance = (point - point.nanmean(0)).square().nanmean(0)
    by_falling_variance = torch.tensor(channels)[variance.argsort(descending=True)]
    return CentreOnBody(by_falling_variance[None], shape=data.new_zeros((1, len(channels))))


def _is_roaming(point: Tensor) -> bool:
    """Return whether a point wanders slowly over a large area, rather than moving back and forth.

    The point roams if its typical displacement over a short time is small, compared with its
    typical distance from its mean location.

    :param point: its coordinates in one recording; (frames, 2 or 3).
    """
    lag = max(1, round(ROAMING_LAG_FRACTION * len(point)))
    displacement = (point[lag:] - point[:-lag]).norm(dim=1).nanmedian()
    distance_from_mean = (point - point.nanmean(0)).norm(dim=1).nanmedian()
    return bool(displacement < MAX_ROAMING_DISPLACEMENT * distance_from_mean)


def _horizontal(vectors: Tensor) -> Tensor:
    """Return the first two coordinates of (..., 2 or 3) vectors as complex numbers."""
    return torch.complex(vectors[..., 0], vectors[..., 1])


def _previous_rows(values: Tensor, lengths: Tensor) -> Tensor:
    """Return each frame's previous row of ``values``, or NaN for a recording's first frame.

    :param lengths: the frame counts of the recordings, which are joined end to end in ``values``.
    """
    return values.roll(1, 0).index_fill(0, start_offsets(lengths), torch.nan)
