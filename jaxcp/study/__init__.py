"""Simulation studies: a config crosses data generators with methods, and metrics score them."""

from jaxcp.study._describe import describe
from jaxcp.study._plugin import Plugin
from jaxcp.study._run import Run, report, run

__all__ = ["Plugin", "Run", "describe", "report", "run"]
