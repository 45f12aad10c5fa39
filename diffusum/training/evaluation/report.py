"""A backtest as one HTML file that needs no network."""

import base64
import io
import math
import warnings
from collections import Counter
from datetime import UTC, datetime
from importlib import resources

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffusum.bundle.manifest import ModelCard
from diffusum.core.arrays import Floats, Floats32
from diffusum.core.clock import epoch
from diffusum.events import OnAlarm, Time
from diffusum.preprocess.transforms import unfolded
from diffusum.training.evaluation.backtest import Backtest, verdict

_MOST_SIGNALS = 8
_MOST_STREAMS_NAMED = 25
_MOST_POINTS = 1500
_MOST_ALARMS_LISTED = 100
_BAND = "#D5DCE4"
_LINE, _TRUE, _FALSE, _INCIDENT = "#0072B2", "#009E73", "#D55E00", "#E69F00"
# Text stays text, so the browser draws any script; and a `$` in a name is not mathematics.
_STYLE = {"svg.fonttype": "none", "text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}


def render(result: Backtest, card: ModelCard, source: str, on_alarm: OnAlarm) -> str:
    shown = _signals_to_show(result, card.features)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", message="Glyph")
        timeline, trade_off = _as_image(_timeline(result, card, shown)), _as_image(_trade_off(result))
    text = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page: str = jinja2.Template(text, autoescape=True, undefined=jinja2.StrictUndefined).render(
        card=card,
        source=source,
        rows=len(result.path),
        streams=sorted(result.by_stream.items(), key=lambda pair: -pair[1].false_alarms)[:_MOST_ALARMS_LISTED],
        on_alarm=on_alarm,
        several=len(result.first_rows) > 1,
        result=result,
        verdict=verdict(result.score),
        signals_shown=len(shown),
        false_alarms=[alarm for alarm, false in result.alarms if false][:_MOST_ALARMS_LISTED],
        timeline=timeline,
        trade_off=trade_off,
    )
    return page


def _signals_to_show(result: Backtest, features: list[str]) -> list[int]:
    blame: Counter[str] = Counter()
    for alarm, _ in result.alarms:
        blame.update({feature.name: round(100 * feature.share) for feature in alarm.features})
    return sorted(sorted(range(len(features)), key=lambda j: -blame[features[j]])[:_MOST_SIGNALS])


def _timeline(result: Backtest, card: ModelCard, shown: list[int]) -> Figure:
    (rows, expected, times), first_rows = result.rows, result.first_rows
    figure = Figure(figsize=(11, 2.8 + 0.95 * len(shown)), layout="constrained")
    top, *others = figure.subplots(1 + len(shown), sharex=True, height_ratios=[2.6] + [1] * len(shown))
    threshold = result.score.threshold
    _plot_envelope(top, result.path.clip(max=1.5 * threshold))
    top.axhline(threshold, color="black", linestyle="--", linewidth=1, label="threshold")
    for false, colour, label in ((False, _TRUE, "alarm in an incident"), (True, _FALSE, "false alarm")):
        alarms = [alarm for alarm, is_false in result.alarms if is_false == false]
        indices = np.array([first_rows[alarm.stream] + alarm.index for alarm in alarms])
        if len(indices):
            marked = indices[np.unique(indices * 300 // len(rows), return_index=True)[1]]
            top.plot(marked, np.full(len(marked), 1.62 * threshold), "v", color=colour, markersize=6, label=label)
    top.set(ylim=(0, 1.72 * threshold), xlim=(0, len(rows)))
    top.set_title("statistic", loc="left", fontsize=10)
    for axes, j in zip(others, shown, strict=True):
        is_counter = _plot_signal(axes, rows[:, j].clip(-1e300, 1e300), expected[:, 0, j], expected[:, 1, j])
        axes.set_title(card.features[j] + " (its rise in a row)" * is_counter, loc="left", fontsize=9, pad=2)
        axes.tick_params(labelsize=8)
    spans = [(first_rows[one.stream] + one.start, one.stop - one.start) for one in result.score.incidents]
    for axes in (top, *others) if spans else ():
        shading = {"color": _INCIDENT, "alpha": 0.2, "transform": axes.get_xaxis_transform(), "label": "incident"}
        axes.broken_barh(spans, (0, 1), **shading)
    top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize=9)
    others[-1].set_xlabel("row" if len(first_rows) == 1 else "the streams, one after another")
    if len(first_rows) > 1:
        named = list(first_rows)[:: -(-len(first_rows) // _MOST_STREAMS_NAMED)]
        others[-1].set_xticks([first_rows[stream] for stream in named], named, rotation=30, ha="right")
    elif times[0] is not None:
        ticks = np.linspace(0, len(rows) - 1, 6).astype(int).tolist()
        others[-1].set_xticks(ticks, [f"{row}\n{_readable(times[row])}" for row in ticks])
    return figure


def _readable(time: Time | None) -> str:
    second = math.nan if isinstance(time, str) or time is None else epoch(time)
    return str(time) if math.isnan(second) else f"{datetime.fromtimestamp(second, UTC):%Y-%m-%d %H:%M} UTC"


def _plot_signal(axes: Axes, x: Floats, expected: Floats32, spreads: Floats32) -> bool:
    """Against its band of two standard deviations. True for a counter, which is drawn as its rise."""
    is_counter = bool((spreads < 0).any())
    means, widths = unfolded(x, expected, spreads)
    if is_counter:
        before = np.r_[np.nan, x[:-1]]
        x, means = np.where(np.isnan(means), np.nan, x - before), means - before
    starts = np.arange(0, len(x), -(-len(x) // _MOST_POINTS))
    band = np.fmin.reduceat(means - 2 * widths, starts), np.fmax.reduceat(means + 2 * widths, starts)
    axes.fill_between(starts, *band, color=_BAND, linewidth=0)
    _plot_envelope(axes, x)
    return is_counter


def _plot_envelope(axes: Axes, values: Floats) -> None:
    """The lowest and highest value of each stretch, so that no spike is lost in a long file."""
    starts = np.arange(0, len(values), -(-len(values) // _MOST_POINTS))
    extremes = np.c_[np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    axes.plot(starts.repeat(2), extremes.ravel(), color=_LINE, linewidth=0.7)


def _trade_off(result: Backtest) -> Figure:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    arls = [score.arl for score in result.by_arl]
    delays = [score.mean_delay or np.nan for score in result.by_arl]
    left.plot(arls, delays, "o-", color=_LINE)
    left.set(title="mean delay (rows)", ylim=(0, 1.15 * np.nanmax([1, *delays])))
    if not result.score.incidents:
        left.text(0.5, 0.5, "no labelled incident", transform=left.transAxes, ha="center")
    right.plot(arls, [score.false_alarms_due for score in result.by_arl], "--", color="black", label="due")
    right.plot(arls, [score.false_alarms for score in result.by_arl], "o-", color=_FALSE, label="seen")
    right.set(title="false alarms", yscale="symlog", ylim=(0, None))
    right.legend(frameon=False)
    for axes in (left, right):
        axes.set(xscale="log", xlim=(arls[0] / 2, arls[-1] * 2), xlabel="ARL asked for (rows)")
        axes.axvline(result.score.arl, color="grey", linewidth=0.8)
    for axis in (left.xaxis, right.xaxis, right.yaxis):
        axis.set_major_formatter("{x:,.0f}")
        axis.set_minor_formatter("")
    return figure


def _as_image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
