// One series on a time axis, with an incident's onset, alarm and end marked. No user's text is given to Plotly.

const CONFIG = { displayModeBar: false, responsive: true, showTips: false };
let loading;

export function loadPlotly() {
  loading ??= new Promise((resolve, reject) => {
    const failed = () => {
      loading = null;
      reject(new Error("The charts could not be loaded; still trying."));
    };
    document.head.append(Object.assign(document.createElement("script"), { src: "static/plotly.js", onload: resolve, onerror: failed }));
  });
  return loading;
}

// Plotly can't read a CSS variable, so an element resolves it.
function colour(name, opacity = 1) {
  const probe = document.getElementById("palette");
  probe.style.color = `var(--${name})`;
  return `rgba(${getComputedStyle(probe).color.match(/[\d.]+/g).slice(0, 3)},${opacity})`;
}

// `axis` has `at`, a place for each row; `band` has `expected` and `spread`; a mark has `kind` and `at`.
export function draw(element, { axis, values, band, threshold, marks, labelled, timed }) {
  const x = axis.at;
  const edge = (sign) => band.expected.map((mean, i) => (mean === null ? null : mean + sign * 2 * band.spread[i]));
  const quiet = { x, mode: "lines", hoverinfo: "skip", line: { width: 0 } };
  const hasLonePoints = values.some((value, i) => value !== null && values[i - 1] == null && values[i + 1] == null);
  const traces = [
    ...(band ? [
      { ...quiet, y: edge(-1), connectgaps: hasLonePoints },
      { ...quiet, y: edge(1), connectgaps: hasLonePoints, fill: "tonexty", fillcolor: colour("quiet", 0.17) },
      { x, y: band.expected, customdata: band.spread, mode: "lines", line: { width: 1, dash: "dot", color: colour("quiet") }, hovertemplate: "expected %{y:,.5~r} ± %{customdata:,.2~r}<extra></extra>" },
    ] : []),
    { x, y: values, mode: hasLonePoints ? "lines+markers" : "lines", marker: { size: 4 }, line: { width: 1.6, color: colour("accent") }, hovertemplate: "<b>%{y:,.6~r}</b><extra></extra>" },
  ];
  const tones = { onset: "silent", alarm: "alarm", cleared: "ok" };
  const upright = ({ kind, at }) => ({ type: "line", name: kind, x0: at, x1: at, y0: 0, y1: 1, yref: "paper", line: { width: 1.4, color: colour(tones[kind]) } });
  const label = ({ kind, at }) => ({ x: at, y: 1, yref: "paper", yanchor: "bottom", xanchor: kind === "onset" ? "right" : "left", text: kind, showarrow: false, font: { color: colour(tones[kind]) } });
  const level = { type: "line", name: "threshold", xref: "paper", x0: 0, x1: 1, y0: threshold, y1: threshold, line: { width: 1, dash: "dash", color: colour("quiet") } };
  const latest = marks.findLastIndex((mark) => mark.kind === "alarm");
  const range = threshold && [0, Math.min(Math.max(1.3 * threshold, ...values.map((value) => 1.05 * value)), 4 * threshold)];
  const height = (threshold ? 70 : 92) + 18 * labelled + 34 * timed;
  element.style.height = `${height}px`;
  return Plotly.react(element, traces, {
    height,
    margin: { l: 52, r: 10, t: labelled ? 20 : 2, b: timed ? 38 : 4 },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { family: "system-ui, sans-serif", size: 11, color: colour("quiet") },
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("rule"), font: { color: colour("ink") } },
    hovermode: "x unified",
    dragmode: false,
    showlegend: false,
    xaxis: { type: axis.type, range: x.length > 1 ? [x[0], x.at(-1)] : undefined, showticklabels: timed, tickprefix: axis.prefix, tickformat: axis.prefix ? ",d" : "", tickangle: 0, nticks: 6, gridcolor: colour("rule", 0.6), zeroline: false, fixedrange: true, spikethickness: 1 },
    yaxis: { range, nticks: 4, gridcolor: colour("rule", 0.6), zeroline: false, fixedrange: true },
    shapes: [...marks.map(upright), ...(threshold ? [level] : [])],
    annotations: labelled ? marks.slice(Math.max(latest - 1, 0)).map(label) : [],
  }, CONFIG);
}
