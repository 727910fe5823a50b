"""Numerics that know no statistics. The public part is what a new segment cost needs."""

from jaxcp.solvers._cost import SegmentCost
from jaxcp.solvers._partition import Partition, best_partition, best_partitions
from jaxcp.solvers._paths import use_path

__all__ = ["Partition", "SegmentCost", "best_partition", "best_partitions", "use_path"]
