"""`jaxcp tune`: learn a method's parameters by gradient."""

from pathlib import Path
from typing import Annotated

import typer


def tune(
    config: Annotated[Path, typer.Argument(help="A TOML file that describes what to tune.")],
    out: Annotated[Path, typer.Option(help="The folder for tuned.toml and history.csv.")],
) -> None:
    """Learn a method's parameters by gradient on simulated data."""
    from jaxcp import _runtime

    _runtime.configure()
    from jaxcp.study._tuning import tune_from_config

    typer.echo(tune_from_config(config, out))
