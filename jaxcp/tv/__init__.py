"""Total-variation estimators."""

from jaxcp.tv._denoise import denoise
from jaxcp.tv._path import PathFit, lstv, lstv_star, lstv_star_all, path
from jaxcp.tv._proximal_gradient import ProximalFit, proximal_gradient

__all__ = [
    "PathFit",
    "ProximalFit",
    "denoise",
    "lstv",
    "lstv_star",
    "lstv_star_all",
    "path",
    "proximal_gradient",
]
