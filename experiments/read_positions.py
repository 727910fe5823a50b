"""Sequencing reads as events on 10,000 bins, as in section 5.3 of Alaya, Gaïffas and Guilloux.

Usage: python experiments/read_positions.py READS.csv.gz FIGURE.png [--chromosome chr10]
"""

import argparse

import jax
import pandas as pd
from matplotlib.figure import Figure

from jaxcp import intensity, plot


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="columns `sample`, `chrom` and `start`")
    parser.add_argument("figure")
    parser.add_argument("--chromosome", default="chr10")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    reads = pd.read_csv(arguments.file)
    reads = reads[reads["chrom"] == arguments.chromosome]
    if reads.empty:
        parser.error(f"no read lies on {arguments.chromosome}")
    megabases = reads["start"] / 1e6
    window = megabases.min(), megabases.max()

    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplots(reads["sample"].nunique(), squeeze=False)[:, 0]
    print("| sample | reads | weighted | unweighted | refit | dispersion |")
    for ax, (sample, positions) in zip(axes, megabases.groupby(reads["sample"]), strict=True):
        bins = intensity.bin_events(positions, window=window, num_bins=10_000)
        weighted, unweighted = intensity.fit(bins), intensity.fit(bins, weighted=False)
        kept = intensity.refit(bins, weighted, dispersion=None)
        changes = " | ".join(str(fit.num_changes) for fit in (weighted, unweighted, kept))
        print(f"| {sample} | {len(positions):,} | {changes} | {kept.dispersion:.1f} |")
        plot.intensity(bins, kept, ax).set(xlabel="megabases", ylabel="reads per megabase")
        ax.set_title(str(sample), loc="left", parse_math=False)
    figure.savefig(arguments.figure, dpi=90)


if __name__ == "__main__":
    main()
