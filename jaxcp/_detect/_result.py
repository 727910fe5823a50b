"""What `detect` returns."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxcp.segmentation import StepFit


class Noise(eqx.Module):
    """The noise model that `detect` estimated.

    Attributes:
        scale: The standard deviation about the fit of a sample of weight 1, outliers left out.
        autocorrelation: The correlation between neighbouring samples, from 0 to 1.
        outliers: True at each sample that was set aside as a spike.
    """

    scale: Float[Array, "*batch"]
    autocorrelation: Float[Array, "*batch"]
    outliers: Bool[Array, "*batch n"]


class Detection(StepFit):
    """Changes with their sizes and intervals, and the model under which they were found.

    Attributes:
        sizes: The jump of the fit at each change, padded with zeros.
        intervals: The inclusive `[low, high]` for each change, padded with `n`.
        noise: The scale, autocorrelation and outliers of the noise.
        trend: True if the data drift or wander, so that flat steps describe them badly.
        slopes: The rise per sample in each segment; zero unless `trend` is set. A segment's line
            passes through its level at the segment's middle.
    """

    sizes: Float[Array, "*batch max_changes"]
    intervals: Int32[Array, "*batch max_changes 2"]
    noise: Noise
    trend: Bool[Array, "*batch"]
    slopes: Float[Array, "*batch max_segments"]

    def _segment_columns(self, num_segments: int) -> dict[str, Any]:
        return super()._segment_columns(num_segments)
