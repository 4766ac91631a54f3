"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const COLOURS = ["#2563eb", "#d9480f", "#2f9e44", "#9c36b5", "#e8a200", "#0c8599", "#c2255c", "#5d6878"];
// Plotly reads tags in labels, and labels hold the user's values.
const plain = (text) => String(text).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

function plot(id, traces, xaxis, yaxis, more) {
  const axis = { automargin: true, gridcolor: "#eef1f5", zeroline: false };
  const layout = {
    margin: { t: 10, r: 10, b: 40, l: 50 }, font: { family: "system-ui, sans-serif" }, showlegend: false,
    xaxis: { ...axis, ...xaxis }, yaxis: { ...axis, ...yaxis }, ...more,
  };
  Plotly.react(id, traces, layout, { responsive: true, displayModeBar: false });
}

function chooser(id, names, first, show) {
  const select = byId(id);
  names.forEach((name) => select.add(new Option(name)));
  select.selectedIndex = Math.max(first, 0);
  select.onchange = () => show(select.selectedIndex);
  select.onchange();
}

function showCurves() {
  const metrics = Object.keys(data.curves);
  if (!metrics.length) return;
  const names = [...new Set(Object.values(data.curves).flat().map((line) => line.name))];
  const traces = (line) => {
    const color = COLOURS[names.indexOf(line.name) % COLOURS.length];
    const edge = { x: line.x, mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
    return [
      { ...edge, y: line.low },
      { ...edge, y: line.high, fill: "tonexty", fillcolor: color + "22" },
      { x: line.x, y: line.mean, name: plain(line.name), mode: line.x.length > 20 ? "lines" : "lines+markers", line: { color }, hoverlabel: { namelength: -1 } },
    ];
  };
  const rate = metrics.findIndex((name) => name.startsWith("follower_vs") && /(reach|follower_win)_rate$/.test(name));
  [metrics.indexOf("score"), rate < 0 ? metrics.indexOf("return") : rate].forEach((first, side) =>
    chooser("metric-" + side, metrics, first, (index) =>
      plot("curve-" + side, data.curves[metrics[index]].flatMap(traces), { title: { text: "outer iterations" } }, {})));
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

const LEGEND = { showlegend: true, legend: { orientation: "h", y: 1.15 } };
const titled = (text) => ({ title: { text } });

function showFields() {
  if (!data.fields) return;
  const [across, up] = data.fields.axes;
  document.querySelectorAll("[data-panel]").forEach((chart, index) => {
    const panel = data.fields.panels[chart.dataset.panel];
    const names = Object.keys(panel);
    if (up) {
      chooser("field-choice-" + index, names, 0, (at) => {
        const z = up.map((_, row) => panel[names[at]].slice(row * across.length, (row + 1) * across.length));
        plot(chart.id, [{ type: "heatmap", x: across, y: up, z, colorscale: "Viridis", name: "" }], titled("state 0"), titled("state 1"));
      });
      return;
    }
    const edge = { x: across, mode: "lines", line: { width: 0 }, name: "feasible" };
    const bands = names.filter((name) => name.startsWith("least")).flatMap((name) => [
      { ...edge, y: panel[name], showlegend: false },
      { ...edge, y: panel[name.replace("least", "greatest")], fill: "tonexty", fillcolor: "#2563eb22" },
    ]);
    const lines = names.filter((name) => !name.includes("feasible")).map((name, at) =>
      ({ x: across, y: panel[name], name, mode: "lines", line: { color: COLOURS[at % COLOURS.length] } }));
    plot(chart.id, [...bands, ...lines], titled("state"), {}, LEGEND);
  });
}

function showTrajectories() {
  data.trajectories.forEach((match, index) => {
    const names = Object.keys(match.series);
    chooser("path-choice-" + index, names, names.findIndex((name) => name.startsWith("state")), (at) =>
      plot("path-" + index, match.series[names[at]].map((y, game) => ({ y, name: "game " + (game + 1), mode: "lines+markers", marker: { size: 4 } })), titled("round"), {}));
  });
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
    plot("map", traces, {}, { scaleanchor: "x" }, { showlegend: true, legend: { orientation: "h" } });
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

showFields();
showRobustness();
showTrajectories();
showCurves();
showHeatMaps();
makeSortable(byId("trials"));
showMaps();
showReplays();
