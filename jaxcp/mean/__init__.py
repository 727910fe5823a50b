"""Exact estimators of changes in the mean."""

from jaxcp.mean._estimators import least_squares, multiscale, penalized
from jaxcp.mean._fit import MeanFit, MultiscaleFit

__all__ = ["MeanFit", "MultiscaleFit", "least_squares", "multiscale", "penalized"]
