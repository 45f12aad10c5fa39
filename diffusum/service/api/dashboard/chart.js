// The statistic against its threshold, with each alarm's onset and row marked.

import { count, svg } from "./dom.js";

const HEIGHT = 230;
const MARGIN = { left: 34, right: 10, top: 22, bottom: 24 };

export function chart(points, threshold, events, lastRow, width) {
  const first = points[0][0];
  const last = Math.max(lastRow, first + 1);
  const top = Math.max(1.25 * threshold, ...points.map(([, value]) => 1.05 * value));
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, HEIGHT - MARGIN.bottom];
  const x = (row) => left + ((Math.max(row, first) - first) / (last - first)) * (right - left);
  const y = (value) => bottom - (value / top) * (bottom - MARGIN.top);
  const across = (value, kind) => svg("line", { class: kind, x1: left, x2: right, y1: y(value), y2: y(value) });
  const label = (at, height, anchor, text, kind) => svg("text", { x: at, y: height, "text-anchor": anchor, class: kind }, text);
  const upright = (row, kind) => svg("line", { class: kind, x1: x(row), x2: x(row), y1: MARGIN.top - 4, y2: bottom });

  const visible = events.filter((event) => event.type !== "silent" && event.index >= first && event.index <= last);
  const newestAlarm = visible.findLast((event) => event.type === "alarm");
  const marks = visible.flatMap((event) => {
    if (event.type === "cleared") return [upright(event.index, "mark cleared")];
    const evidence = { class: "evidence", x: x(event.onset), width: x(event.index) - x(event.onset) };
    return [
      svg("rect", { ...evidence, y: MARGIN.top, height: bottom - MARGIN.top }),
      event.onset >= first && upright(event.onset, "mark onset"),
      upright(event.index, "mark alarm"),
    ];
  });
  if (visible.at(-1)?.type === "cleared" && !newestAlarm) marks.push(label(x(visible.at(-1).index), 12, "middle", "cleared", "mark cleared"));
  if (newestAlarm) {
    const at = Math.min(Math.max(x(newestAlarm.index), left + 40), right - 40);
    marks.push(label(Math.min(x(newestAlarm.onset), at) - 3, 12, "end", "onset", "mark onset"));
    marks.push(label(at + 3, 12, "start", "alarm", "mark alarm"));
  }

  const line = points.map(([row, value]) => `${x(row).toFixed(1)},${y(value).toFixed(1)}`).join(" ");
  return svg(
    "svg",
    { width, height: HEIGHT, role: "img", "aria-label": "The statistic against its threshold" },
    across(0, "axis"),
    svg("polygon", { class: "area", points: `${left},${bottom} ${line} ${x(points.at(-1)[0])},${bottom}` }),
    across(threshold, "threshold"),
    marks,
    svg("polyline", { class: "line", points: line }),
    label(left - 6, y(0) + 4, "end", "0"),
    label(left - 6, y(threshold) + 4, "end", threshold.toFixed(1)),
    label(left + 4, y(threshold) - 5, "start", "threshold"),
    label(left, HEIGHT - 6, "start", `row ${count(first)}`),
    label((left + right) / 2, HEIGHT - 6, "middle", count((first + last) / 2)),
    label(right, HEIGHT - 6, "end", count(last)),
  );
}
