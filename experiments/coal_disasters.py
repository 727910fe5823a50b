"""The rate of British coal-mining disasters (Jarrett 1979), by each estimator.

Usage: python experiments/coal_disasters.py DATES.csv FIGURE.png
"""

import argparse

import pandas as pd
from matplotlib.figure import Figure

from jaxcp import intensity, plot


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="a column `date` of decimal years, 1851 to 1962")
    parser.add_argument("figure")
    arguments = parser.parse_args()

    dates = pd.read_csv(arguments.file)["date"]
    years = intensity.bin_events(dates, window=(1851, 1963), num_bins=112)
    smooth = intensity.fit(years)
    fits = {
        "fit, cross-validated": smooth,
        "refit": intensity.refit(years, smooth),
        "segment": intensity.segment(years),
    }
    print(f"cross-validated scale: {smooth.scale:.3f}")
    for name, fit in fits.items():
        rates = ", ".join(f"{rate:.2f}" for rate in fit.to_frame()["rate"])
        print(f"{name}: new rates start in {fit.change_times.tolist()}; per year: {rates}")

    figure = Figure(figsize=(9, 5), layout="constrained")
    for ax, name in zip(figure.subplots(2), ("fit, cross-validated", "refit"), strict=True):
        plot.intensity(years, fits[name], ax).set_ylabel("disasters per year")
        ax.set_title(name, loc="left")
    figure.savefig(arguments.figure, dpi=90)


if __name__ == "__main__":
    main()
