// The report's text, floor plan and plots. Text from the map only ever goes into textContent.
"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const COLOURS = {
  tracking: "#3ddc84", degraded: "#ffb020", inertial_only: "#c58bff",
  loop_accepted: "#4db5ff", loop_rejected: "#ff5468",
};

// Every line to draw, as [from, to, colour].
const lines = data.loops.map(([from, to, ok]) => [from, to, ok ? COLOURS.loop_accepted : COLOURS.loop_rejected]);
data.path.forEach(([x, y, z, state, joined], i) => {
  if (joined && i > 0) lines.push([data.path[i - 1].slice(0, 3), [x, y, z], COLOURS[state] ?? COLOURS.degraded]);
});

function add(parent, tag, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

function addShape(parent, tag, attributes, text = "") {
  const shape = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  Object.entries(attributes).forEach(([name, value]) => shape.setAttribute(name, value));
  shape.textContent = text;
}

function legend(parent, entries) {
  parent.className = "legend";
  for (const [name, colour] of entries) {
    const entry = add(parent, "span");
    add(entry, "i").style.background = colour;
    entry.append(name.replace("_", " "));
    parent.append(" ");
  }
}

// Calls draw(width, height), in device pixels, now and whenever the canvas changes size.
function onResize(canvas, draw) {
  const fit = () => {
    canvas.width = Math.max(1, canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.max(1, canvas.clientHeight * devicePixelRatio);
    draw(canvas.width, canvas.height);
  };
  addEventListener("resize", fit);
  fit();
}

function showFacts() {
  document.title = `${data.title} - voxroam`;
  byId("title").textContent = data.title;
  const facts = [
    ["frames", data.frames], ["keyframes", data.keyframes], ["path", `${data.length.toFixed(1)} m`],
    ["surface", `about ${Number(data.area.toPrecision(2))} m²`],
    ["loops accepted", data.accepted], ["loops rejected", data.rejected],
    ["log", `${(data.logBytes / 1e6).toFixed(1)} MB`], ["back end", data.backend ?? "unknown"],
  ];
  if (data.parts > 1) facts.push(["parts not joined, and not shown", data.parts - 1]);
  if (data.storeys > 1) {
    facts.push(data.storey === null ? ["storeys", data.storeys] : ["storey shown", `${data.storey}, of 0 to ${data.storeys - 1}`]);
  }
  for (const [name, value] of facts) {
    const fact = add(byId("facts"), "div");
    add(fact, "dt", name);
    add(fact, "dd", value.toLocaleString("en"));
  }
}

function showPlan(plan) {
  if (!plan) {
    byId("plan-note").textContent = "No floor was seen, so there is no plan.";
    return;
  }
  byId("plan-note").textContent = `From ${plan.band[0]} to ${plan.band[1]} m above the floor${data.storeys > 1 ? ` of storey ${data.storey ?? 0}` : ""}`;
  const shades = { 0: "#f2f5f9", 254: "#3a4352" };
  legend(byId("plan-legend"), [["occupied", shades[0]], ["free", shades[254]]]);
  const [columns, rows] = plan.size;
  const picture = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  const brush = picture.getContext("2d");
  for (let i = 0, at = 0; i < plan.runs.length; at += plan.runs[i + 1], i += 2) {
    brush.fillStyle = shades[plan.runs[i]] ?? "transparent";
    brush.fillRect(at % columns, Math.floor(at / columns), plan.runs[i + 1], 1);
  }
  onResize(byId("plan"), (width, height) => {
    const pen = byId("plan").getContext("2d");
    const scale = Math.min(width / columns, (height - 30 * devicePixelRatio) / rows);
    const [left, top, perMetre] = [(width - columns * scale) / 2, (height - rows * scale) / 2, scale / plan.cell];
    pen.imageSmoothingEnabled = scale < 1;
    pen.drawImage(picture, left, top, columns * scale, rows * scale);
    pen.lineWidth = 1.5 * devicePixelRatio;
    const place = ([x, y]) => [left + (x - plan.origin[0]) * perMetre, top + rows * scale - (y - plan.origin[1]) * perMetre];
    for (const [from, to, colour] of lines) {
      pen.strokeStyle = colour;
      pen.beginPath();
      pen.moveTo(...place(from));
      pen.lineTo(...place(to));
      pen.stroke();
    }
    const metres = 10 ** Math.floor(Math.log10(width / perMetre / 3));
    pen.fillStyle = "#9aa4b2";
    pen.font = `${12 * devicePixelRatio}px system-ui, sans-serif`;
    pen.fillRect(0, height - 3 * devicePixelRatio, metres * perMetre, 2 * devicePixelRatio);
    pen.fillText(`${metres} m`, metres * perMetre + 6, height - 2);
  });
}

// Plots some columns of rows that start with seconds.
function showPlot(title, rows, columns, names = []) {
  if (rows.length < 2) return;
  const panel = add(byId("plots"), "section");
  add(panel, "h2", title);
  panel.insertAdjacentHTML("beforeend", '<svg viewBox="0 0 260 124" role="img"></svg>');
  const [plot, colours] = [panel.lastChild, ["#4db5ff", "#ffb020", "#3ddc84"]];
  const values = rows.flatMap((row) => columns.map((column) => row[column]));
  const [least, most, end] = [Math.min(0, ...values), Math.max(0, ...values), rows.at(-1)[0] || 1];
  const rough = (most - least || 1) / 4;
  const step = [1, 2, 5, 10].map((n) => n * 10 ** Math.floor(Math.log10(rough))).find((n) => n >= rough);
  const [first, last] = [Math.floor(least / step), Math.max(Math.ceil(most / step), Math.floor(least / step) + 1)];
  const x = (seconds) => 38 + (218 * seconds) / end;
  const y = (value) => 106 - (100 * (value / step - first)) / (last - first);
  for (let tick = first; tick <= last; tick++) {
    const value = Number((tick * step).toPrecision(3));
    addShape(plot, "path", { d: `M38 ${y(value)}H256`, stroke: "#2c333e" });
    addShape(plot, "text", { x: 34, y: y(value) + 3, "text-anchor": "end" }, value);
  }
  addShape(plot, "text", { x: 38, y: 120 }, "0");
  addShape(plot, "text", { x: 256, y: 120, "text-anchor": "end" }, `${end.toFixed(0)} s`);
  columns.forEach((column, i) => {
    const points = rows.map((row) => `${x(row[0]).toFixed(1)},${y(row[column]).toFixed(1)}`).join(" ");
    addShape(plot, "polyline", { points, fill: "none", stroke: colours[i], "stroke-width": 1.3 });
  });
  legend(add(panel, "div"), names.map((name, i) => [name, colours[i]]));
}

// A row for each state, filled where it is the worst in a stretch of the run.
function showStates(rows) {
  if (rows.length < 2) return;
  const panel = add(byId("plots"), "section");
  add(panel, "h2", "Tracking state");
  panel.insertAdjacentHTML("beforeend", '<svg viewBox="0 0 260 124" role="img" shape-rendering="crispEdges"></svg>');
  const [plot, end] = [panel.lastChild, rows.at(-1)[0] || 1];
  const { tracking, degraded, inertial_only } = COLOURS;
  const colours = { tracking, degraded, inertial_only, lost: "#ff5468" };
  const x = (seconds) => 38 + (218 * seconds) / end;
  rows.forEach(([start, state], i) => {
    const width = Math.max(x(rows[i + 1]?.[0] ?? end) - x(start), 0.5);
    addShape(plot, "rect", { x: x(start), y: 6 + 25 * Object.keys(colours).indexOf(state), width, height: 23, fill: colours[state] });
  });
  addShape(plot, "text", { x: 38, y: 120 }, "0");
  addShape(plot, "text", { x: 256, y: 120, "text-anchor": "end" }, `${end.toFixed(0)} s`);
  legend(add(panel, "div"), Object.entries(colours));
}

showFacts();
showPlan(data.plan);
showStates(data.timeline);
showPlot("Position's deviation, cm", data.timeline.filter((row) => row[2] !== null), [2]);
showPlot("Tracking, ms a frame", data.plots.vitals, [1]);
showPlot("Graph, ms a keyframe", data.plots.vitals, [2]);
showPlot("Memory, MB", data.plots.vitals, [3]);
showPlot("Gyroscope bias, rad/s", data.plots.biases, [1, 2, 3], ["x", "y", "z"]);
showPlot("Accelerometer bias, m/s²", data.plots.biases, [4, 5, 6], ["x", "y", "z"]);
