"""The paper's figures, and a table of their numbers."""

from collections.abc import Mapping
from pathlib import Path

import msgspec
from matplotlib.figure import Figure

from diffusum.training.paper.experiments import BATCH_SIZES, FISHER, LLR, PAPER, PATH, Result
from diffusum.training.paper.pairs import TITLES

Results = Mapping[str, Mapping[str, Result]]

# Colours that stay apart for the colour-blind (Okabe and Ito), and dashes for curves that coincide.
_STYLES = {LLR: ("#000000", "-"), FISHER: ("#E69F00", "-"), PAPER: ("#0072B2", "--"), PATH: ("#009E73", ":")}


def write_all(results: Results, folder: Path) -> str:
    """Write the figures, `results.json` and `results.md`. Returns the table."""
    _delays(results).savefig(folder / "delay.png", dpi=100)
    for pair, methods in results.items():
        _rocs(TITLES[pair], methods).savefig(folder / f"roc-{pair}.png", dpi=80)
    (folder / "results.json").write_bytes(msgspec.json.encode(results))
    text = _table(results)
    (folder / "results.md").write_text(text, encoding="utf-8")
    return text


def _delays(results: Results) -> Figure:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for axes, (pair, methods) in zip(figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True):
        for method, result in methods.items():
            colour, dashes = _STYLES[method]
            axes.plot(result.curve.arl, result.curve.delay, color=colour, linestyle=dashes, linewidth=2, label=method)
        axes.set(title=TITLES[pair], xscale="log", xlim=(30, 2500), ylim=(0, None), xlabel="average run length (rows)")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("mean delay (rows)")
    figure.axes[0].legend()
    return figure


def _rocs(title: str, methods: Mapping[str, Result]) -> Figure:
    figure = Figure(figsize=(11, 6.6), layout="constrained")
    for axes, size in zip(figure.subplots(2, 3, sharex=True, sharey=True).flat, BATCH_SIZES, strict=True):
        for method, result in methods.items():
            colour, dashes = _STYLES[method]
            rates = result.rocs[size].false_positive_rate, result.rocs[size].true_positive_rate
            axes.plot(*rates, dashes, color=colour, linewidth=2, label=method)
        axes.set_title(f"{title}, n = {size}")
        axes.grid(alpha=0.3)
    figure.supxlabel("false positive rate")
    figure.supylabel("true positive rate")
    figure.axes[-1].legend(loc="lower right")
    return figure


def _table(results: Results) -> str:
    lines = [
        "| Pair | Statistic | Delay at ARL 1000 | Over LLR | E∞[exp Z] | ROC area, n = 10 | Power, n = 10 |",
        "|---|---|---|---|---|---|---|",
    ]
    for pair, methods in results.items():
        best = methods[LLR].curve.delay_at(1000)[0]
        for method, result in methods.items():
            (delay, error), roc = result.curve.delay_at(1000), result.rocs[10]
            lines.append(
                f"| {TITLES[pair]} | {method} | {delay:.1f} ± {error:.1f} | {delay / best:.2f} "
                f"| {result.mean_exp_z:#.4g} | {roc.area:.3f} ± {roc.area_error:.3f} "
                f"| {roc.power:.3f} ± {roc.power_error:.3f} |"
            )
    return "\n".join(lines) + "\n"
