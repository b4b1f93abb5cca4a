// Draws the lab: links by load and state, nodes, and paths beside the links that they cross.

import { rate, show, svg } from "./elements.js";

const MARGIN = 48;
const MOST_STRETCH = 1.8;
const PARALLEL_GAP = 16;
const CLEARANCE = 12;
const ROOMY_NODES = 16;
const LABELLED_LOAD = 0.02;
const LONGEST_NAME = 24;

export class LabMap {
  // `onClick` and `onHover` get {node} for a node and {node, link} for a link; a hover ends with null.
  constructor(element, layout, onClick, onHover) {
    Object.assign(this, { element, layout, onClick, onHover });
    this.roomy = layout.nodes.length <= ROOMY_NODES;
    this.radius = this.roomy ? 11 : 7;
    this.fontSize = this.roomy ? 15 : 12;
    this.build();
  }

  build() {
    this.size = this.element.getBoundingClientRect();
    this.place = fit(this.layout, this.size);
    this.points = new Map(this.layout.nodes.map((node) => [node.name, this.place(node.at)]));
    stepAside(this.points, this.layout.links, this.radius + CLEARANCE, this.size);
    this.cables = this.layCables();
    this.shapes = new Map(this.layout.nodes.map((node) => [node.name, this.shape(node)]));
    this.routes = svg("g", {});
    const lans = this.layout.links.filter((link) => link.at).map((link) => this.place(link.at));
    this.element.setAttribute("font-size", this.fontSize);
    this.element.replaceChildren(
      ...this.cables.map((cable) => cable.group),
      ...lans.map(([cx, cy]) => svg("circle", { class: "lan", cx, cy, r: 7 })),
      this.routes,
      ...this.shapes.values(),
      ...this.cables.flatMap((cable) => [cable.capacity, cable.badge]),
    );
    this.writeNames();
  }

  // `paths` are {colour, routes}.
  update(state, paths) {
    for (const node of state.nodes) this.shapes.get(node.name).setAttribute("class", `node ${node.state}`);
    const mixed = new Set(state.links.map((link) => link.bandwidth).filter(Boolean)).size > 1;
    for (const cable of this.cables) this.paint(cable, state.links[cable.link - 1], mixed && this.roomy);
    show(this.routes, paths, () => {
      const lanes = new Map();
      return paths.map((path) => this.path(path, lanes));
    });
  }

  // One for each link, or on a LAN one from each router to the middle.
  layCables() {
    const twins = new Map();
    const pair = (link) => JSON.stringify([...link.ends].sort());
    for (const link of this.layout.links) twins.set(pair(link), [...(twins.get(pair(link)) ?? []), link]);
    return this.layout.links.flatMap((link) => {
      const at = link.ends.map((end) => this.points.get(end));
      if (link.at) return link.ends.map((_, end) => this.cable(link, end, at[end], this.place(link.at), 0.5));
      const all = twins.get(pair(link));
      const side = (all.indexOf(link) - (all.length - 1) / 2) * (link.ends[0] < link.ends[1] ? 1 : -1);
      const gap = Math.min(PARALLEL_GAP, (3 * this.radius) / all.length);
      const along = 0.5 + (side * Math.min(0.25, 0.6 / all.length));
      return [this.cable(link, 0, ...shifted(at[0], at[1], side * gap), along)];
    });
  }

  cable(link, end, a, b, along) {
    const line = { x1: a[0], y1: a[1], x2: b[0], y2: b[1] };
    const wire = svg("line", line);
    const label = link.at ? `cable of ${link.ends[end]}` : `link ${link.ends.join(" - ")}`;
    const control = this.control(label, { node: link.ends[end], link: link.number });
    const group = svg("g", { class: "link", ...control }, svg("line", { class: "reach", ...line }), wire);
    const middle = between(a, b, along);
    const badge = svg("g", { transform: `translate(${middle})` });
    // Written along the link, upright, and above it.
    const upright = a[0] <= b[0] ? heading(a, b) : heading(b, a);
    const y = -18 - (13 * Math.abs(b[1] - a[1])) / (distance(a, b) || 1); // Clear of the badge, which stays level.
    const capacity = svg("text", { class: "capacity", y, transform: `translate(${middle}) rotate(${upright})` });
    return { link: link.number, lan: Boolean(link.at), end, a, b, middle, wire, group, badge, capacity };
  }

  shape(node) {
    const [x, y] = this.points.get(node.name);
    const control = this.control(`${node.kind} ${node.name}`, { node: node.name });
    const r = this.radius;
    if (node.kind === "router") return svg("circle", { cx: x, cy: y, r, ...control });
    return svg("rect", { x: x - 0.8 * r, y: y - 0.8 * r, width: 1.6 * r, height: 1.6 * r, ...control });
  }

  control(label, subject) {
    const enter = () => this.onHover(subject);
    const leave = () => this.onHover(null);
    return {
      role: "button",
      tabindex: 0,
      "aria-label": label,
      click: () => this.onClick(subject),
      keydown: (event) => ["Enter", " "].includes(event.key) && this.onClick(subject),
      mouseenter: enter,
      focus: enter,
      mouseleave: leave,
      blur: leave,
    };
  }

  paint(cable, link, withCapacity) {
    const ends = cable.lan ? [link.ends[cable.end]] : link.ends;
    const load = Math.max(...ends.map((end) => end.load));
    const share = link.bandwidth ? load / link.bandwidth : 0;
    const { state } = ends[0];
    const look = state === "one-way" ? "silent" : state !== "up" ? state : share > 0.9 ? "full" : share >= 0.5 ? "busy" : "light";
    cable.wire.setAttribute("class", `wire ${look}`);

    const length = distance(cable.a, cable.b);
    cable.capacity.textContent = withCapacity && link.bandwidth && length > 90 ? rate(link.bandwidth) : "";
    const percent = share >= LABELLED_LOAD && length > 50 ? `${Math.min(100, Math.round(100 * share))}%` : "";
    const words = { down: "down", silent: "silent", "one-way": "one-way" }[state] ?? percent;
    const width = (0.55 * words.length + 0.9) * this.fontSize;
    const plate = { x: -width / 2, y: -0.6 * this.fontSize, width, height: 1.2 * this.fontSize, rx: 8 };
    cable.badge.setAttribute("class", `badge ${look}`);
    show(cable.badge, words, () => (words ? [svg("rect", plate), svg("text", {}, words)] : []));
  }

  // Traffic keeps to the right, and each path has a lane of its own where it shares a link.
  path({ colour, routes }, lanes) {
    const own = new Map();
    const laneOf = (leg) => {
      const key = String(leg);
      if (!own.has(key)) {
        own.set(key, lanes.get(key) ?? 0);
        lanes.set(key, own.get(key) + 1);
      }
      return own.get(key);
    };
    const parts = routes.flatMap((route) => {
      const legs = route.links
        .flatMap((link, n) => this.legs(link, route.nodes[n], route.nodes[n + 1]))
        .map((leg) => shifted(...leg, this.radius + 4 + 7 * laneOf(leg), this.radius));
      const [cx, cy] = this.points.get(route.nodes.at(-1));
      const stop = svg("circle", { cx, cy, r: this.radius + 6, "stroke-dasharray": "1 7" });
      return [svg("polyline", { points: legs.flat().join(" ") }), ...legs.map(arrow), route.arrived ? "" : stop];
    });
    return svg("g", { class: `route ${colour}` }, ...parts);
  }

  legs(link, from, to) {
    const { ends } = this.layout.links[link - 1];
    const cables = this.cables.filter((cable) => cable.link === link);
    if (!ends.includes(from)) return []; // A tap missed the hop before.
    if (!cables[0].lan) return [ends[0] === from ? [cables[0].a, cables[0].b] : [cables[0].b, cables[0].a]];
    const [out, back] = [from, to].map((name) => cables[ends.indexOf(name)]);
    return [[out.a, out.b], [back.b, back.a]];
  }

  // Each name goes on the least crowded side of its node, and then is in the way of later ones.
  writeNames() {
    const obstacles = [...this.points.values()].map((point) => [...point, 40]);
    for (const { a, b, middle } of this.cables) {
      const steps = Math.ceil(distance(a, b) / 8);
      for (let n = 1; n < steps; n++) obstacles.push([...between(a, b, n / steps), 1]);
      obstacles.push([...middle, 3]);
    }
    for (const [name, [x, y]] of this.points) {
      const letters = [...name];
      const short = letters.length > LONGEST_NAME ? `${letters.slice(0, LONGEST_NAME - 1).join("")}\u2026` : name;
      const text = this.element.appendChild(svg("text", { class: "name" }, short));
      const half = text.getComputedTextLength() / 2;
      const clear = this.roomy ? 20 : 13;
      const [across, up] = [half + this.radius + clear / 2, this.radius + clear - 3];
      const sides = [[0, -up], [0, up], [across, 0], [-across, 0]];
      for (const dx of [half + 6, -half - 6]) sides.push([dx, -0.85 * up], [dx, 0.85 * up]);
      const spots = sides.map(([dx, dy]) => [Math.min(Math.max(x + dx, half + 2), this.size.width - half - 2), y + dy]);
      const crowding = spots.map(([cx, cy]) =>
        obstacles.reduce(
          (sum, [a, b, cost]) => sum + cost * (Math.abs(a - cx) < half + clear / 2 && Math.abs(b - cy) < clear),
          0,
        ),
      );
      const spot = spots[crowding.indexOf(Math.min(...crowding))];
      text.setAttribute("x", spot[0]);
      text.setAttribute("y", spot[1]);
      for (let n = -4; n <= 4; n++) obstacles.push([spot[0] + (half * n) / 4, spot[1], 20]);
    }
  }
}

// From the layout's coordinates to the window's.
function fit(layout, { width, height }) {
  const points = [...layout.nodes, ...layout.links].map((each) => each.at).filter(Boolean);
  const axes = [width, height].map((room, axis) => {
    const values = points.map((point) => point[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return { room, middle: (low + high) / 2, scale: Math.max(room - 2 * MARGIN, 1) / Math.max(high - low, 1) };
  });
  const most = MOST_STRETCH * Math.min(...axes.map((axis) => axis.scale));
  return (point) => axes.map((axis, n) => axis.room / 2 + (point[n] - axis.middle) * Math.min(axis.scale, most));
}

// Moves nodes off the links that pass them at this size, as those would seem to stop there.
function stepAside(points, links, clearance, { width, height }) {
  const within = (value, room) => Math.min(Math.max(value, MARGIN / 2), room - MARGIN / 2);
  for (let round = 0; round < 12; round++) {
    for (const { ends } of links.filter((link) => !link.at)) {
      const [a, b] = ends.map((end) => points.get(end));
      const length = distance(a, b);
      const [dx, dy] = [(b[0] - a[0]) / length, (b[1] - a[1]) / length];
      for (const [name, [x, y]] of points) {
        const [along, across] = [(x - a[0]) * dx + (y - a[1]) * dy, (y - a[1]) * dx - (x - a[0]) * dy];
        if (ends.includes(name) || !(along > 0 && along < length && Math.abs(across) < clearance)) continue;
        const step = (across < 0 ? -clearance : clearance) - across;
        points.set(name, [within(x - step * dy, width), within(y + step * dx, height)]);
      }
    }
  }
}

function distance(a, b) {
  return Math.hypot(b[0] - a[0], b[1] - a[1]);
}

function heading(a, b) {
  return (Math.atan2(b[1] - a[1], b[0] - a[0]) * 180) / Math.PI;
}

function between(a, b, share) {
  return [a[0] + (b[0] - a[0]) * share, a[1] + (b[1] - a[1]) * share];
}

// The line from a to b, moved to its right and shortened at both ends.
function shifted(a, b, gap, inset = 0) {
  const length = distance(a, b) || 1;
  const [dx, dy] = [(b[0] - a[0]) / length, (b[1] - a[1]) / length];
  const share = Math.min(inset / length, 1 / 3);
  return [share, 1 - share].map((each) => between(a, b, each)).map(([x, y]) => [x - gap * dy, y + gap * dx]);
}

function arrow([a, b]) {
  const transform = `translate(${between(a, b, 0.8)}) rotate(${heading(a, b)})`;
  return svg("path", { class: "arrow", d: "M-6 -6L8 0L-6 6Z", transform });
}
