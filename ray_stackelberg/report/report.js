"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const COLOURS = ["#2563eb", "#d9480f", "#2f9e44", "#9c36b5", "#e8a200", "#0c8599", "#c2255c", "#5d6878"];
// Plotly reads tags in labels, and labels hold the user's values.
const plain = (text) => String(text).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

function plot(id, traces, xaxis, yaxis, more) {
  const axis = { automargin: true, gridcolor: "#eef1f5", zeroline: false };
  const layout = {
    margin: { t: 24, r: 10, b: 40, l: 50 }, font: { family: "system-ui, sans-serif" }, showlegend: false,
    xaxis: { ...axis, ...xaxis }, yaxis: { ...axis, ...yaxis }, ...more,
  };
  Plotly.react(id, traces, layout, {
    responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]],
    toImageButtonOptions: { format: "svg", filename: id },
  });
}

function chooser(id, names, first, show) {
  const select = byId(id);
  names.forEach((name) => select.add(new Option(name)));
  select.selectedIndex = Math.max(first, 0);
  select.onchange = () => show(select.selectedIndex);
  select.onchange();
}

const LEGEND = { showlegend: true, legend: { orientation: "h", y: 1.02, yanchor: "bottom" } };
const titled = (text) => ({ title: { text: plain(text) } });

function banded(line, color) {
  const edge = { x: line.x, mode: "lines", line: { width: 0 }, hoverinfo: "skip", showlegend: false };
  const mean = { x: line.x, y: line.mean, name: plain(line.name), line: { color }, hoverlabel: { namelength: -1 } };
  if (line.final) return [{ ...mean, mode: "markers", marker: { color, symbol: "diamond", size: 11 } }];
  return [
    { ...edge, y: line.low },
    { ...edge, y: line.high, fill: "tonexty", fillcolor: color + "22" },
    { ...mean, mode: line.x.length > 20 ? "lines" : "lines+markers" },
  ];
}

function showStudies() {
  data.studies.forEach((study, index) => {
    const lines = study.lines.map((line) => ({ ...line, x: line.x.map((x) => (typeof x === "string" ? plain(x) : x)) }));
    const traces = lines.flatMap((line, at) => banded(line, COLOURS[at % COLOURS.length]));
    plot("study-" + index, traces, titled(study.across), titled(study.up), { ...LEGEND, showlegend: lines.length <= 12 });
  });
}

function showPlan() {
  if (data.prices) {
    const traces = Object.entries(data.prices).map(([name, y], at) => ({ y, name: plain(name), line: { color: COLOURS[at % COLOURS.length] } }));
    plot("prices", traces, titled("round"), titled("value for each unit"), LEGEND);
  }
  if (data.bounds) {
    const [x, ...ends] = data.bounds;
    const traces = ends.map((y, at) => ({ x, y, name: ["lower", "upper"][at], line: { shape: "hv", color: COLOURS[at] } }));
    plot("bounds", traces, titled("seconds"), titled("value"), LEGEND);
  }
}

function showCurves() {
  const metrics = Object.keys(data.curves);
  if (!metrics.length) return;
  const names = [...new Set(Object.values(data.curves).flat().map((line) => line.name))];
  const traces = (line) => banded(line, COLOURS[names.indexOf(line.name) % COLOURS.length]);
  const rate = metrics.findIndex((name) => name.startsWith("follower_vs") && /(reach|follower_win)_rate$/.test(name));
  const across = { "outer iterations": "x", moves: "moves", "seconds of training": "seconds" };
  const show = (side) => {
    const [metric, axis] = [byId("metric-" + side).value, byId("curve-axis").value];
    const lines = data.curves[metric].map((line) => ({ ...line, x: line[across[axis]] }));
    plot("curve-" + side, lines.flatMap(traces), titled(axis), titled(metric));
  };
  chooser("curve-axis", Object.keys(across), 0, () => [0, 1].forEach((side) => byId("metric-" + side).value && show(side)));
  [metrics.indexOf("score"), rate < 0 ? metrics.indexOf("return") : rate].forEach((first, side) =>
    chooser("metric-" + side, metrics, first, () => show(side)));
  names.forEach((name, index) => {
    const dot = Object.assign(document.createElement("i"), { className: "dot" });
    dot.style.background = COLOURS[index % COLOURS.length];
    byId("legend").appendChild(document.createElement("li")).append(dot, name);
  });
}

function showHeatMaps() {
  data.heatMaps.forEach((map, index) => {
    const trace = {
      type: "heatmap", x: map.x.map(plain), y: map.y.map(plain), z: map.z, texttemplate: "%{z:.4~r}",
      colorscale: [[0, "#eef3fe"], [1, "#1e40af"]], showscale: false, xgap: 3, ygap: 3, hoverongaps: false, name: "",
    };
    const axis = (text) => ({ type: "category", showgrid: false, title: { text: plain(text) } });
    plot("heat-" + index, [trace], axis(map.across), axis(map.down));
  });
}

function showSurface(id, slice, name, values) {
  const [x, y] = slice.axes;
  const z = y.map((_, row) => values.slice(row * x.length, (row + 1) * x.length));
  const colorbar = { title: { text: plain(name), side: "right" }, thickness: 14 };
  const traces = [{ type: "heatmap", x, y, z, colorscale: "Viridis", colorbar, name: "" }];
  if (name === "guaranteed margin") {
    Object.assign(traces[0], { colorscale: [[0, "#d9480f"], [0.5, "#ffffff"], [1, "#2563eb"]], zmid: 0, zsmooth: "best" });
    const contours = { start: 0, end: 0, size: 1, coloring: "none" };
    traces.push({ type: "contour", x, y, z, contours, line: { color: "#1c2430", width: 2 }, hoverinfo: "skip" });
  }
  plot(id, traces, titled(slice.names[0]), titled(slice.names[1]));
}

function showLines(id, slice, title, panel) {
  const [x] = slice.axes;
  const names = Object.keys(panel);
  const edge = { x, mode: "lines", line: { width: 0 }, name: "feasible" };
  const bands = names.filter((name) => name.startsWith("least feasible")).flatMap((name) => [
    { ...edge, y: panel[name], showlegend: false },
    { ...edge, y: panel[name.replace("least", "greatest")], fill: "tonexty", fillcolor: "#2563eb22" },
  ]);
  const lines = names.filter((name) => !/^(least|greatest) feasible/.test(name)).map((name, at) =>
    ({ x, y: panel[name], name: plain(name), mode: "lines", line: { color: COLOURS[at % COLOURS.length] } }));
  const up = title.endsWith("policy") ? "action" : title.endsWith(" set") ? "margin" : "return";
  plot(id, [...bands, ...lines], titled(slice.names[0]), titled(up), LEGEND);
}

function showSlices() {
  if (!data.slices.length) return;
  const made = (tag, properties) => Object.assign(document.createElement(tag), properties);
  chooser("slice-choice", data.slices.map((slice) => slice.names.join(" and ")), 0, (index) => {
    const slice = data.slices[index];
    const held = Object.entries(slice.held).map(([name, value]) => name + " = " + Number(value.toPrecision(3)));
    byId("held").textContent = held.length ? "With " + held.slice(0, 8).join(", ") + (held.length > 8 ? ", ..." : ".") : "";
    const panels = slice.titles.map((title) => [title, slice.panels[title]]);
    byId("panels").replaceChildren(...panels.map(([title, panel], at) => {
      const hidden = slice.axes.length === 1 || Object.keys(panel).length === 1;
      const box = made("div");
      box.append(made("h3", { textContent: title }), made("select", { id: "field-choice-" + at, ariaLabel: title, hidden }), made("div", { id: "field-" + at, className: "chart" }));
      return box;
    }));
    panels.forEach(([title, panel], at) => {
      const names = Object.keys(panel);
      if (slice.axes.length === 1) showLines("field-" + at, slice, title, panel);
      else chooser("field-choice-" + at, names, 0, (which) => showSurface("field-" + at, slice, names[which], panel[names[which]]));
    });
  });
}

const game = (number, more) => ({ name: "game " + number, mode: "lines+markers", marker: { size: 4 }, ...more });

function showTrajectories() {
  data.trajectories.forEach((match, index) =>
    chooser("path-choice-" + index, match.names, 0, (at) => {
      const traces = match.series[match.names[at]].map((y, number) => game(number, { y }));
      plot("path-" + index, traces, titled("round"), titled(match.names[at]));
    }));
}

function showPhases() {
  if (!byId("phase")) return;
  const states = data.trajectories[0].states;
  const chosen = { match: 0, across: 0, up: 1 };
  const show = (key) => (index) => {
    chosen[key] = index;
    const [xs, ys] = [chosen.across, chosen.up].map((at) => data.trajectories[chosen.match].series[states[at]]);
    const traces = xs.map((x, number) => game(number, { x, y: ys[number], marker: { size: x.map((_, round) => (round ? 0 : 11)), opacity: 1 } }));
    plot("phase", traces, titled(states[chosen.across]), titled(states[chosen.up]));
  };
  chooser("phase-match", data.trajectories.map((match) => match.name), 0, show("match"));
  chooser("phase-across", states, 0, show("across"));
  chooser("phase-up", states, 1, show("up"));
}

function showRobustness() {
  if (!data.robustness) return;
  const line = (key, name) => ({ x: data.robustness.map((row) => row.disturbance), y: data.robustness.map((row) => row[key]), name });
  plot("robustness", [line("return", "our adversary"), line("return_against_random", "a random one")], titled("disturbance"), titled("return"), LEGEND);
}

function makeSortable(table) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => heading.onclick = () => {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    headings.forEach((each) => each.removeAttribute("aria-sort"));
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    const rows = [...table.tBodies[0].rows].sort((first, second) => {
      const [a, b] = [first.cells[column], second.cells[column]];
      const [x, y] = [a.dataset.number, b.dataset.number];
      if (x === undefined && y === undefined) return sign * a.textContent.localeCompare(b.textContent);
      return x === undefined ? 1 : y === undefined ? -1 : sign * (x - y);
    });
    table.tBodies[0].append(...rows);
  });
}

function showMaps() {
  if (!data.maps.length) return;
  const outcomes = [...new Set(data.maps.flatMap((map) => map.outcomes))].sort().reverse();
  const colours = { reach: COLOURS[0], capture: COLOURS[1], timeout: "#aab2bf" };
  chooser("map-choice", data.maps.map((map) => map.name), 0, (index) => {
    const map = data.maps[index];
    const traces = outcomes.map((outcome, order) => {
      const points = map.points.filter((_, at) => map.outcomes[at] === outcome);
      const marker = { color: colours[outcome] || COLOURS[order % COLOURS.length], size: 8 };
      return { x: points.map((p) => p[0]), y: points.map((p) => p[1]), mode: "markers", marker, name: plain(outcome) };
    });
    plot("map", traces, titled("x of the start"), { ...titled("y of the start"), scaleanchor: "x" }, { showlegend: true, legend: { orientation: "h" } });
  });
}

function showReplays() {
  if (!data.replays.length) return;
  const [board, scrub, button] = [byId("board"), byId("scrub"), byId("play")];
  let frames, timer;
  const corners = (shape) => {
    if (shape.polygon) return shape.polygon;
    const [x, y, r] = shape.circle;
    return [[x - r, y - r], [x + r, y + r]];
  };
  function element(shape, past) {
    const made = document.createElementNS(board.namespaceURI, shape.circle ? "circle" : "polygon");
    // Drawings have y upward, and SVG has it downward.
    if (shape.circle) ["cx", "cy", "r"].forEach((name, at) => made.setAttribute(name, shape.circle[at] * (at === 1 ? -1 : 1)));
    else made.setAttribute("points", shape.polygon.map(([x, y]) => x + "," + -y).join(" "));
    made.setAttribute("class", (shape.role || "") + (past ? " past" : ""));
    return made;
  }
  function draw() {
    const round = Number(scrub.value);
    const moves = (shape) => shape.role === "leader" || shape.role === "follower";
    board.replaceChildren(
      ...frames[round].filter((shape) => !moves(shape)).map((shape) => element(shape)),
      ...frames.slice(0, round).flat().filter(moves).map((shape) => element(shape, true)),
      ...frames[round].filter(moves).map((shape) => element(shape)));
    byId("round").value = round + " / " + scrub.max;
  }
  function pause() {
    timer = clearInterval(timer);
    button.textContent = "Play";
  }
  button.onclick = () => {
    if (timer) return pause();
    if (scrub.value === scrub.max) scrub.value = 0;
    button.textContent = "Pause";
    timer = setInterval(() => {
      scrub.value = Number(scrub.value) + 1;
      draw();
      if (scrub.value === scrub.max) pause();
    }, 120);
  };
  scrub.oninput = () => { pause(); draw(); };
  chooser("replay", data.replays.map((replay) => replay.name), 0, (index) => {
    pause();
    frames = data.replays[index].frames;
    const shapes = frames.flat();
    const arena = shapes.filter((shape) => shape.role === "arena");
    const points = (arena.length ? arena : shapes).flatMap(corners);
    const [xs, ys] = [points.map((p) => p[0]), points.map((p) => -p[1])];
    const [left, top] = [Math.min(...xs), Math.min(...ys)];
    const [width, height] = [Math.max(...xs) - left, Math.max(...ys) - top];
    const pad = 0.02 * Math.max(width, height);
    board.setAttribute("viewBox", [left - pad, top - pad, width + 2 * pad, height + 2 * pad].join(" "));
    scrub.max = frames.length - 1;
    scrub.value = 0;
    draw();
  });
}

showStudies();
showPlan();
showSlices();
showRobustness();
showTrajectories();
showPhases();
showCurves();
showHeatMaps();
makeSortable(byId("trials"));
showMaps();
showReplays();
