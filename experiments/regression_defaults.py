"""How often `regression.fit`, with no settings, finds the right number of changes.

Usage: python experiments/regression_defaults.py
"""

import argparse

import jax
import numpy as np

from jaxcp import regression, simulate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=30)
    seeds = range(2000, 2000 + parser.parse_args().replications)
    jax.config.update("jax_enable_x64", True)
    print("| data, n = 200, p = 400, σ = 1 | right count | median estimate of σ |")
    print("| --- | --- | --- |")
    settings = {
        "noise alone": {"num_changes": 0, "coefficients": np.zeros((1, 400))},
        "no change": {"num_changes": 0},
        "one change": {"num_changes": 1},
        "two changes": {"num_changes": 2},
    }
    for label, options in settings.items():
        draws = [simulate.regression(jax.random.key(seed), 200, **options) for seed in seeds]
        fits = [regression.fit(data.x, data.y) for data in draws]
        right = sum(len(fit.tolist()) == options["num_changes"] for fit in fits)
        sigma = np.median([fit.sigma for fit in fits])
        print(f"| {label} | {right} of {len(fits)} | {sigma:.2f} |", flush=True)


if __name__ == "__main__":
    main()
