"""Copy number from binned reads: a tumour's counts, with the normal tissue's as exposure.

Usage: python experiments/tumour_counts.py COUNTS.csv FIGURE.png
"""

import argparse

import jax
import pandas as pd
from matplotlib.figure import Figure

from jaxcp import intensity, plot


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="columns `Test` and `Norm`, in genome order")
    parser.add_argument("figure")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    table = pd.read_csv(arguments.file)
    # A bin without normal reads says nothing about the ratio.
    normal = table["Norm"]
    tumour = table["Test"].where(normal > 0)
    smooth = intensity.fit(tumour, exposure=normal)
    fits = {
        "fit, cross-validated": smooth,
        "segment, Poisson": intensity.segment(tumour, exposure=normal),
        "refit, overdispersed": intensity.refit(tumour, smooth, exposure=normal, dispersion=None),
        "segment, overdispersed": intensity.segment(tumour, exposure=normal, dispersion=None),
    }
    best = fits["segment, overdispersed"]
    print(f"{len(table)} bins, {tumour.isna().sum()} masked; dispersion {best.dispersion:.2f}")
    for name, fit in fits.items():
        print(f"{name}: {fit.num_changes} changes")

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    ax = plot.intensity(tumour, best, figure.subplots(), exposure=normal)
    ax.set(xlabel="bin", ylabel="tumour reads per normal read", ylim=(0.1, None), yscale="log")
    figure.savefig(arguments.figure, dpi=90)


if __name__ == "__main__":
    main()
