"""How often the default SPHAR penalty finds a change in a stationary field.

Usage: python experiments/sphar_default_penalty.py [--replications 400]
"""

import argparse
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from jaxcp import sphar

BURN_IN = 200
PERSISTENCE = (-0.8, 0.0, 0.6, 0.97)
# n, L, order, intercept
MODELS = [(200, 10, 1, False), (30, 5, 2, False), (50, 6, 3, True), (40, 20, 1, True)]


def innovations(rng: np.random.Generator, shape: tuple[int, ...], count: int) -> Iterator[tuple]:
    """Three isotropic Gaussian spectra, and two laws that the model does not allow for."""
    ell = np.repeat(np.arange(count), 2 * np.arange(count) + 1)
    noise = rng.standard_normal((*shape, count**2), np.float32)
    falling = noise / np.sqrt(np.maximum(ell * (ell + 1), 1), dtype=np.float32)
    yield "flat spectrum", noise
    yield "falling spectrum", falling
    yield "monopole alone", noise * (ell == 0)
    pattern = rng.standard_normal(count**2, np.float32)
    yield "one shared pattern", noise + rng.standard_normal((*shape, 1), np.float32) * pattern
    yield "Student t(5) steps", falling / np.sqrt(rng.chisquare(5, (*shape, 1)), dtype=np.float32)


def worst_rates(model: tuple[int, int, int, bool], replications: int) -> dict[str, float]:
    """For each law of the innovations, the highest rate over the values of φ."""
    n, count, order, intercept = model

    @jax.jit
    def rate(noise: jax.Array, phi: float) -> jax.Array:
        def has_change(z: jax.Array) -> jax.Array:
            y = jax.lax.scan(lambda past, new: (phi * past + new,) * 2, z[0], z)[1][BURN_IN:]
            return sphar.fit(y, order=order, intercept=intercept).num_changes > 0

        return jax.lax.map(has_change, noise).mean()

    laws = innovations(np.random.default_rng(1), (replications, BURN_IN + n), count)
    return {law: max(float(rate(noise, phi)) for phi in PERSISTENCE) for law, noise in laws}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    replications = parser.parse_args().replications
    for number, model in enumerate(MODELS):
        rates = worst_rates(model, replications)
        if number == 0:
            print("| n | L | order | intercept |", " | ".join(rates), "|")
            print("|" + " --- |" * (len(model) + len(rates)))
        cells = itertools.chain(map(str, model), (f"{rate:.1%}" for rate in rates.values()))
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
