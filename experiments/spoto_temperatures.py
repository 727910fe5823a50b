"""The temperature analysis and Figure 2 of Spoto, Caponera and Brutti, on any gridded file.

Usage: python experiments/spoto_temperatures.py FILE.nc FIGURE.png
"""

import argparse

import jax

from jaxcp import plot, sphar, sphere


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="monthly or annual temperatures that cover 1981 to 2010")
    parser.add_argument("figure")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    anomalies = sphere.annual_anomalies(sphere.read_grid(arguments.file), base=(1981, 2010))
    field = sphere.from_grid(anomalies, nside=16, lmax=31, missing="zero")
    fits = {}
    for intercept in (True, False):
        for penalty in (20.0, 10.0):
            fit = sphar.fit(field, lasso=1.0, penalty=penalty, intercept=intercept)
            fits[intercept, penalty] = fit
            years = field["year"].values[fit.tolist()].tolist()
            print(f"intercept {intercept}, penalty {penalty:g}: new regimes start in {years}")
    figure = plot.mean_surfaces(fits[True, 10.0], units=field.attrs["units"])
    figure.savefig(arguments.figure, dpi=72)


if __name__ == "__main__":
    main()
