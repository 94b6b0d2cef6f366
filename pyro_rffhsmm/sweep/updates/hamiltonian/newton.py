"""A step towards the mode, for a chain that is still on its way to the data."""

from pyro_rffhsmm.sweep.updates.hamiltonian.block_metric import BlockMetric, WalledMetric
from pyro_rffhsmm.sweep.updates.hamiltonian.coordinates import Point
from pyro_rffhsmm.sweep.updates.hamiltonian.trajectory import Evaluate

MOST_RESIZINGS = 30  # of the step, by halves or doubles
INSIDE = 0.9  # of the way to a bound, at most


def climb(start: Point, evaluate: Evaluate, metric: BlockMetric, least_gain: float) -> Point:
    """The best point along Newton's direction, or ``start`` if that gains less than asked."""
    force = metric.force(start.gradient)
    direction = metric.velocity(force)

    def stepped(size: float) -> Point:
        move = size * direction
        if isinstance(metric, WalledMetric):
            time = metric.walls.time_to_reach(start.position[metric.local], move[metric.local])
            move[metric.local] *= (INSIDE * time.amin(1, keepdim=True)).clamp(max=1)
        return evaluate(start.position + move)

    best, size = stepped(1.0), 1.0
    factor = 2.0 if best.log_density > start.log_density else 0.5
    for _ in range(MOST_RESIZINGS):
        if factor < 1 and size * force.square().sum() < least_gain:  # the slope promises no more
            break
        other = stepped(size * factor)
        if best.log_density > start.log_density and not other.log_density > best.log_density:
            break
        best, size = other, size * factor
    return best if best.log_density > start.log_density + least_gain else start
