"""Section 5 and Figure 5 of Leonardi and Bühlmann: murder rates across the regions of the US.

Usage: python experiments/leonardi_crime.py communities_crime_unnormalized.csv FOLDER

The file is M. Redmond's "Communities and Crime Unnormalized" (UCI repository), with a header.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxcp import regression

# The Census Bureau's regions, in the paper's order.
REGIONS = {
    "South": "AL AR DC DE FL GA KY LA MD MS NC OK SC TN TX VA WV",
    "West": "AK AZ CA CO HI ID MT NM NV OR UT WA WY",
    "Midwest": "IA IL IN KS MI MN MO ND NE OH SD WI",
    "Northeast": "CT MA ME NH NJ NY PA RI VT",
}
LASSOS = np.geomspace(0.001, 2, 24)
PAPER = {"dp": (0.051, 2), "binseg": (0.073, 4)}


def load(path: Path) -> tuple[pd.DataFrame, pd.Series]:
    """The complete rows by region, with every column scaled to mean 0 and variance 1."""
    table = pd.read_csv(path, na_values="?")
    predictors = table.loc[:, "population":"PolicBudgPerPop"].columns
    table = table.dropna(subset=[*predictors, "ViolentCrimesPerPop", "murdPerPop"])
    region_of = {state: name for name, states in REGIONS.items() for state in states.split()}
    regions = pd.CategoricalIndex(table["state"].map(region_of), list(REGIONS), name="region")
    table = table[[*predictors, "murdPerPop"]].set_index(regions).sort_index(kind="stable")
    table = (table - table.mean()) / table.std()
    return table[predictors], table["murdPerPop"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("folder", type=Path, help="for the figure")
    arguments = parser.parse_args()
    if not arguments.file.is_file():
        parser.error(f"there is no file {arguments.file}")
    jax.config.update("jax_enable_x64", True)
    x, y = load(arguments.file)
    print(f"n = {len(x)}, p = {x.shape[1]}; regions end at")
    print(y.groupby("region", observed=True).size().cumsum().to_string())

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, (search, (lasso, segments)) in zip(axes, PAPER.items(), strict=True):
        result = regression.cross_validate(x, y, lassos=LASSOS, max_changes=9, search=search)
        rss = np.asarray(result.errors) * (len(y) // 2)
        print(f"\n{search}: the paper has λ = {lasso} and {segments} segments")
        print(f"ours: λ = {result.lasso:.3f}, changes {result.tolist()} in all the rows")
        for count, curve in enumerate(rss.T, start=1):
            print(f"{count} segments: RSS {curve.min():.1f} at λ = {LASSOS[curve.argmin()]:.3f}")
            colour = colormaps["tab10"](count - 1)
            ax.semilogx(LASSOS, curve, color=colour, label=count if search == "dp" else None)
        ax.set(title=search, xlabel="λ", ylim=(0.9 * rss.min(), 3 * rss.min()))
    axes[0].set_ylabel("held-out residual sum of squares")
    figure.legend(loc="outside right center", title="segments")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.folder / "leonardi-figure5.png", dpi=90)


if __name__ == "__main__":
    main()
