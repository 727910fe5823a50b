"""The check on a significance level."""

from typing import Any

from jaxcp._checks import is_traced, scalar_setting


def checked_alpha(alpha: Any) -> float:
    if is_traced(alpha):
        raise ValueError(
            "alpha cannot be traced; pass a Python number or make it a static argument"
        )
    level = float(scalar_setting(alpha, "alpha", positive=True)[0])
    if level >= 1:
        raise ValueError(f"alpha is {level}; it is a probability below 1, such as 0.05 for 5%")
    return level
