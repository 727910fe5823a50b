"""Figures 1 and 2 of Alaya, Gaïffas and Guilloux, on two intensities of our choosing.

Usage: python experiments/alaya_figure2.py FOLDER
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from jaxcp import study
from jaxcp.study.catalog.intensity import EXAMPLES

CONFIG = Path(__file__).parents[1] / "configs" / "alaya_figure2.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    results = study.run(CONFIG, folder / "figure2").results
    table = results.groupby(["data.example", "method.weighted", "data.replicates"]).agg(
        mise=("intensity_mise", "mean"),
        deviation=("intensity_mise", "std"),
        binned_mise=("mise", "mean"),
        changes=("num_changes", "mean"),
    )
    print(table.round(4).to_string())

    figure = Figure(figsize=(9, 5), layout="constrained")
    columns = figure.subplots(2, len(EXAMPLES), height_ratios=(1, 2)).T
    for (example, (times, rates)), (top, bottom) in zip(EXAMPLES.items(), columns, strict=True):
        top.stairs(rates, [0, *times, 1], baseline=None, color="black")
        top.set(title=f"Example {example}", xlabel="time", ylabel="intensity")
        for weighted, label in ((True, "weighted"), (False, "unweighted")):
            rows = table.loc[example, weighted]
            (line,) = bottom.loglog(rows["mise"], "o-", label=label)
            band = rows["mise"] - rows["deviation"], rows["mise"] + rows["deviation"]
            bottom.fill_between(rows.index, *band, color=line.get_color(), alpha=0.2, lw=0)
            bottom.plot(rows["binned_mise"], "--", color=line.get_color(), label=f"{label}, binned")
        bottom.set(xlabel="replicates n", ylabel="MISE")
    columns[0, 1].legend(frameon=False, fontsize=8)
    figure.savefig(folder / "alaya-mise.png", dpi=90)


if __name__ == "__main__":
    main()
