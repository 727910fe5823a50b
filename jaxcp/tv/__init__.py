"""Total-variation estimators."""

from jaxcp.tv._denoise import denoise

__all__ = ["denoise"]
