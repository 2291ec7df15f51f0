"""Draws the README's table of headline figures as docs/speed.png. Run it after editing that."""

import pathlib
import re

import matplotlib.figure

ROOT = pathlib.Path(__file__).parents[1]


def main() -> None:
    rows = re.findall(r"^\| (.+?) \| (.+?) \| ([\d.]+)× \|", (ROOT / "README.md").read_text(), re.M)
    labels = [f"{work}, against {peer}".replace("`", "") for work, peer, _ in rows]
    ratios = [float(ratio) for _, _, ratio in rows]
    figure = matplotlib.figure.Figure(figsize=(11, 0.32 * len(rows) + 0.7), layout="constrained")
    ax = figure.subplots()
    colours = ["tab:blue" if ratio >= 1 else "tab:orange" for ratio in ratios]
    bars = ax.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=colours)
    ax.bar_label(bars, [f"{ratio:g}×" for ratio in ratios], padding=3)
    ax.axvline(1, color="0.3", linewidth=1)
    ax.set(xscale="log", xlim=(min(ratios) / 3, 3 * max(ratios)))
    ax.set_xticks([1 / 16, 1 / 4, 1, 4, 16, 64], ["1/16", "¼", "equal", "4", "16", "64 times"])
    ax.set_xlabel("speed over the peer's, once compiled, on two CPU cores")
    ax.minorticks_off()
    ax.invert_yaxis()
    figure.savefig(ROOT / "docs/speed.png", dpi=100)


if __name__ == "__main__":
    main()
