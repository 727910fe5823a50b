"""Change points in spherical autoregressive fields (Spoto, Caponera and Brutti)."""

from jaxcp.sphar._fit import fit
from jaxcp.sphar._result import SpharFit

__all__ = ["SpharFit", "fit"]
