"""Lets `python -m jaxcp` stand for the `jaxcp` command."""

from jaxcp.cli import main

if __name__ == "__main__":
    main()
