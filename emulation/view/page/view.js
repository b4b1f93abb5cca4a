// Asks the server for the lab's state, fills the side panel, and passes clicks on.

import { html, rate, show } from "./elements.js";
import { LabMap } from "./map.js";

const REFRESH_MS = 500;
const COLOURS = ["colour0", "colour1", "colour2", "colour3", "colour4"];
const PROBE_FIELDS = ["source", "target", "dscp", "port"];

const byId = (id) => document.getElementById(id);
const pause = () => new Promise((resolve) => setTimeout(resolve, REFRESH_MS));

async function ask(name, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(name, body && post);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

const layout = await ask("map");
let state = await ask("state");
let traced = null;
let hovered = null;
const flowColours = new Map(); // Null for a flow that is not drawn.
const map = new LabMap(byId("map"), layout, toggle, hover);

function className(dscp) {
  return layout.classes.find((each) => each.dscp === dscp)?.name ?? (dscp ? `DSCP ${dscp}` : "best effort");
}

function way(nodes, arrived = true) {
  return html("div", { class: "way" }, nodes.join(" \u203a "), arrived ? "" : ", and no further");
}

// What a click on it would undo.
function failureOf({ node, link }) {
  if (!link) return state.nodes.find((each) => each.name === node).state !== "up";
  const { ends } = state.links[link - 1];
  return ends.some((end) => (ends.length === 2 || end.node === node) && end.cut) || downByHand(node, ends);
}

function downByHand(node, ends) {
  const down = ends.find((end) => end.node === node).state === "down";
  return down && !ends.some((end) => (ends.length === 2 || end.node === node) && failureOf({ node: end.node }));
}

async function toggle(subject) {
  const failure = failureOf(subject) ? null : document.querySelector("[name=failure]:checked").value;
  try {
    state = await ask("change", { ...subject, failure });
    byId("problem").textContent = "";
    render();
  } catch (error) {
    byId("problem").textContent = error.message;
  }
}

async function hover(subject) {
  const own = (hovered = subject && { ...subject, detours: [] });
  renderDetails();
  for (; own?.link && hovered === own; await pause()) {
    Object.assign(own, await ask("detours", { link: own.link }).catch(() => ({})));
    renderDetails();
  }
}

function renderDetails() {
  const box = byId("details");
  box.hidden = !hovered;
  if (!hovered) return;
  const [title, ...lines] = hovered.link ? aboutLink(hovered) : aboutNode(hovered);
  lines.push(`Click to ${failureOf(hovered) ? "restore" : "fail"} it.`);
  box.replaceChildren(html("b", {}, title), ...lines.map((line) => html("div", {}, line)));
  // In the corner furthest from what it describes.
  const [x, y] = map.cables.find((cable) => cable.link === hovered.link)?.middle ?? map.points.get(hovered.node);
  box.style.insetInline = x > map.size.width / 2 ? "12px auto" : "auto 12px";
  box.style.insetBlock = y > map.size.height / 2 ? "12px auto" : "auto 12px";
}

function aboutLink({ link: number, detours }) {
  const link = state.links[number - 1];
  return [
    `Link ${number}: ${link.quality}, cost ${link.cost}`,
    ...link.ends.map((end) => `${end.node} sends ${rate(end.load)} on ${end.interface} (${end.state})`),
    ...detours.map((nodes) => `Detour: ${nodes.join(" \u203a ")}`),
  ];
}

function aboutNode({ node: name }) {
  const node = layout.nodes.find((each) => each.name === name);
  const now = state.nodes.find((each) => each.name === name);
  return [name, `${node.daemon ?? "host"}, ${node.address}, ${now.state}${now.failure ? ` (${now.failure})` : ""}`];
}

function freeColour() {
  return COLOURS.find((colour) => ![...flowColours.values()].includes(colour)) ?? null;
}

function chooseFlow(key) {
  if (!flowColours.get(key) && !freeColour()) {
    const [another] = [...flowColours].findLast(([, colour]) => colour);
    flowColours.set(another, null);
  }
  flowColours.set(key, flowColours.get(key) ? null : freeColour());
  render();
}

// Returns the flows to draw. A new one is drawn while there is a colour left.
function renderFlows() {
  const keyOf = (flow) => JSON.stringify([flow.source, flow.target, flow.source_port, flow.port]);
  const playing = new Set(state.flows.map(keyOf));
  for (const key of flowColours.keys()) if (!playing.has(key)) flowColours.delete(key);
  for (const key of playing) if (!flowColours.has(key)) flowColours.set(key, freeColour());
  const flows = state.flows.map((flow) => ({ ...flow, colour: flowColours.get(keyOf(flow)) }));
  show(byId("flows"), flows, () =>
    flows.map((flow) => {
      const box = html("input", { type: "checkbox", checked: !!flow.colour, change: () => chooseFlow(keyOf(flow)) });
      const key = flow.colour ? html("i", { class: flow.colour }) : "";
      const title = html("b", { class: flow.colour ?? "" }, className(flow.dscp));
      const label = html("label", {}, box, key, title, ` from ${flow.source} to ${flow.target}`);
      return html("li", {}, label, ...flow.routes.map((route) => way(route.nodes, route.arrived)));
    }),
  );
  return flows.filter((flow) => flow.colour);
}

function renderTrace() {
  show(byId("traced"), traced, () => {
    if (!traced?.routes) return [traced?.problem ?? ""];
    const fallbacks = traced.fallbacks.join(", ");
    return [
      html("div", {}, html("i", { class: "probed" }), `${traced.arrived} of ${traced.sent} probes arrived`),
      ...traced.routes.map((route) => way(route.nodes, route.arrived)),
      fallbacks && html("div", {}, `No path fits the class at ${fallbacks}, so it goes as best effort.`),
    ];
  });
  return traced?.routes ? [{ colour: "probed", routes: traced.routes }] : [];
}

function renderPaths() {
  const choose = (probe) => PROBE_FIELDS.forEach((id) => (byId(id).value = probe[id] ?? ""));
  byId("explicit").hidden = !state.paths.length;
  show(byId("paths"), state.paths, () =>
    state.paths.map(({ name, state, routes, probe }) => {
      const button = probe ? html("button", { click: () => choose(probe) }, "trace") : "";
      return html("li", {}, html("b", {}, name), ` ${state} `, button, ...routes.map((nodes) => way(nodes)));
    }),
  );
}

function renderEvents() {
  const wanted = byId("filter").value.toLowerCase();
  const events = state.events.filter((each) => `${each.router ?? ""} ${each.message}`.toLowerCase().includes(wanted));
  show(byId("events"), events, () =>
    events.map(({ time, router, level, message }) => {
      const clock = new Date(1000 * time).toLocaleTimeString("en-GB", { hourCycle: "h23" });
      const moment = html("time", {}, `${clock}.${String(Math.floor(1000 * time) % 1000).padStart(3, "0")} `);
      return html("li", { class: level }, moment, router === null ? "" : html("b", {}, `${router} `), message);
    }),
  );
}

function render() {
  map.update(state, [...renderFlows(), ...renderTrace()]);
  renderPaths();
  renderEvents();
  renderDetails();
}

function chosenProbe() {
  const [source, target, dscp, port] = PROBE_FIELDS.map((id) => byId(id).value);
  return source && target ? { source, target, dscp: Number(dscp), port: port ? Number(port) : null } : null;
}

async function keepTracing() {
  for (; ; await pause()) {
    if (document.hidden) continue;
    const probe = chosenProbe();
    const answer = probe && (await ask("trace", probe).catch((error) => ({ problem: error.message })));
    if (JSON.stringify(probe) === JSON.stringify(chosenProbe())) traced = answer;
    render();
  }
}

async function keepRefreshing() {
  for (; ; await pause()) {
    if (document.hidden) continue;
    const fresh = await ask("state").catch(() => null);
    if (document.body.classList.contains("stale") !== !fresh) {
      document.body.classList.toggle("stale");
      byId("problem").textContent = fresh ? "" : "qoslab view does not answer; this is the last that it showed.";
    }
    state = fresh ?? state;
    render();
  }
}

function start() {
  const option = (value, text) => html("option", { value }, text);
  document.title = `qoslab ${layout.lab}`;
  byId("lab").textContent = layout.lab;
  for (const id of ["source", "target"]) byId(id).append(...layout.nodes.map(({ name }) => option(name, name)));
  const dscps = new Set([0, ...layout.classes.map((each) => each.dscp), ...Array(64).keys()]);
  byId("dscp").append(...[...dscps].map((dscp) => option(dscp, className(dscp))));
  byId("filter").addEventListener("input", renderEvents);
  byId("probe").addEventListener("input", () => {
    traced = null;
    render();
  });
  new ResizeObserver(() => {
    map.build();
    render();
  }).observe(byId("stage"));
  keepRefreshing();
  keepTracing();
}

start();
