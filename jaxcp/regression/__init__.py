"""Change points in high-dimensional regression, after Leonardi and Bühlmann (2016)."""

from jaxcp.regression._cost import RegressionCost, segment_cost
from jaxcp.regression._cross_validation import CrossValidatedFit, cross_validate
from jaxcp.regression._fit import fit
from jaxcp.regression._result import RegressionFit

__all__ = [
    "CrossValidatedFit",
    "RegressionCost",
    "RegressionFit",
    "cross_validate",
    "fit",
    "segment_cost",
]
