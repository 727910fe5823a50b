"""Change points in high-dimensional regression, after Leonardi and Bühlmann (2016)."""

from jaxcp.regression._cost import RegressionCost, segment_cost

__all__ = ["RegressionCost", "segment_cost"]
