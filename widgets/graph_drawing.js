// Names reach the page only through textContent and attributes, never as markup.
const SVG = "http://www.w3.org/2000/svg";
const [MOST_LABELLED, MOST_IN_CIRCLE] = [20, 8];
// In the drawing's units, which are pixels until it is zoomed.
const [WIDTH, NODE, REACH] = [840, 16, 14];

function add(parent, tag, attributes, text) {
  const element = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text !== undefined) element.textContent = text;
  return parent.appendChild(element);
}

function distanceToEdge(point, [a, b]) {
  const [dx, dy] = [b.x - a.x, b.y - a.y];
  const along = ((point.x - a.x) * dx + (point.y - a.y) * dy) / (dx * dx + dy * dy);
  const share = Math.min(Math.max(along, 0), 1);
  return Math.hypot(point.x - a.x - share * dx, point.y - a.y - share * dy);
}

function nearest(items, distance, reach) {
  let found;
  for (const item of items) {
    const gap = distance(item);
    if (gap <= reach) [found, reach] = [item, gap];
  }
  return found;
}

function onKey(element, action) {
  element.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    event.stopPropagation();
    action();
  });
}

function drawEdge(svg, edge, labelled) {
  const [a, b] = edge.at;
  // A probability sets the darkness, so that width and colour can still give the size and sign.
  const [likely, signed] = ["size" in edge, edge.size ?? edge.value];
  const kind = `${edge.present || likely ? "present" : "absent"} ${signed < 0 ? "negative" : ""}`;
  const group = add(svg, "g", {
    class: `edge ${kind}`, tabindex: 0, role: "switch", "data-key": `edge${edge.index}`,
    "aria-label": edge.name, "aria-checked": edge.present,
  });
  const [line, size] = [{ x1: a.x, y1: a.y, x2: b.x, y2: b.y }, Math.abs(edge.value)];
  const [width, opacity] = likely ? [0.5 + 7 * Math.abs(signed), size] : [0.8 + 10 * size, Math.min(0.3 + 3 * size, 1)];
  add(group, "line", { ...line, class: "halo" });
  add(group, "line", { ...line, class: "stroke", "stroke-width": width, opacity });
  if (labelled && size >= 0.005) {
    const [x, y] = [0.54 * a.x + 0.46 * b.x, 0.54 * a.y + 0.46 * b.y];
    add(group, "rect", { x: x - 16, y: y - 9, width: 32, height: 16 });
    add(group, "text", { x, y }, edge.value.toFixed(2));
  }
  return group;
}

const LINE = 16;

function drawNode(svg, node, small) {
  const group = add(svg, "g", { class: "node", tabindex: 0, role: "button", "aria-label": node.name, "data-key": `node${node.index}` });
  add(group, "circle", { cx: node.x, cy: node.y, r: NODE, fill: node.colour });
  const inside = node.name.length <= 4;
  // Round a circle, a name stands on the outside, clear of the edges and of its neighbours' names.
  const side = small && !inside && Math.abs(node.x) > 30 ? Math.sign(node.x) : 0;
  const extra = (node.lines.length - 1) * LINE;
  const x = node.x + side * (NODE + 6);
  let y = node.y - extra / 2;
  if (!inside && !side) y = node.y > 0 ? node.y + NODE + 10 : node.y - NODE - 10 - extra;
  const style = `text-anchor: ${["end", "middle", "start"][side + 1]}`;
  node.lines.forEach((line, k) => add(group, "text", { x, y: y + k * LINE, class: inside ? "inside" : "name", style }, line));
  return group;
}

function render({ model, el }) {
  const bar = el.appendChild(Object.assign(document.createElement("div"), { className: "inb-graph-bar tex2jax_ignore mathjax_ignore" }));
  const svg = add(el, "svg", { class: "inb-graph tex2jax_ignore mathjax_ignore", role: "group" });
  const caption = Object.assign(document.createElement("span"), { role: "status" });
  // Keeps JupyterLab from taking Enter for its own shortcut.
  el.dataset.lmSuppressShortcuts = "true";
  let [nodes, edges, height, view, first, lit, drag] = [[], [], 400, { x: 0, y: 0, zoom: 1 }];

  function frame() {
    const [w, h] = [WIDTH / view.zoom, height / view.zoom];
    svg.setAttribute("viewBox", `${view.x - w / 2} ${view.y - h / 2} ${w} ${h}`);
  }

  function zoom(factor, about = view) {
    const next = Math.min(Math.max(view.zoom * factor, 1), 12);
    const kept = view.zoom / next;
    view = next === 1 ? { x: 0, y: 0, zoom: 1 } : { x: about.x + (view.x - about.x) * kept, y: about.y + (view.y - about.y) * kept, zoom: next };
    frame();
  }

  const pointOf = (event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  const pick = (point) => nearest(nodes, (node) => Math.hypot(point.x - node.x, point.y - node.y), NODE)
    ?? nearest(edges, (edge) => distanceToEdge(point, edge.at), REACH / view.zoom);

  function light(item) {
    lit?.element.classList.remove("lit");
    (lit = item)?.element.classList.add("lit");
    if (first) caption.textContent = `Click another node to join it to ${first.name}, or to part them.`;
    else if (item?.at) caption.textContent = `${item.name}: ${item.value.toFixed(2)}. Click to ${item.present ? "remove" : "add"}.`;
    else caption.textContent = "Click an edge to remove it, or two nodes to join them.";
  }

  function choose(item) {
    const earlier = first;
    earlier?.element.classList.remove("first");
    first = undefined;
    if (item?.at) model.send({ edge: item.index });
    else if (item && !earlier) (first = item).element.classList.add("first");
    else if (item && item !== earlier) {
      model.send({ edge: model.get("edges").findIndex(({ ends }) => ends.includes(item.index) && ends.includes(earlier.index)) });
    }
    light(item);
  }

  function draw() {
    const focused = svg.contains(document.activeElement) && document.activeElement.dataset.key;
    const small = model.get("nodes").length <= MOST_IN_CIRCLE;
    const [across, up] = small ? [165, 165] : [385, 285];
    const most = Math.max(1, ...model.get("nodes").map((node) => node.lines.length));
    [height, first, lit] = [2 * up + 76 + 2 * LINE * (most - 1)];
    svg.replaceChildren();
    svg.classList.toggle("stale", model.get("stale"));
    nodes = model.get("nodes").map((node, index) => ({ ...node, index, x: across * node.x, y: -up * node.y }));
    edges = model.get("edges")
      .map((edge, index) => ({ ...edge, index, at: edge.ends.map((k) => nodes[k]) }))
      .filter((edge) => edge.at.every(Boolean) && (edge.present || small || Math.abs(edge.value) >= 0.01))
      .filter((edge) => Math.abs(edge.value) >= model.get("threshold"))
      .sort((a, b) => Math.abs(a.value) - Math.abs(b.value));
    const labelled = small && edges.filter((edge) => Math.abs(edge.value) >= 0.005).length <= MOST_LABELLED;
    for (const edge of edges) {
      edge.name = `${edge.at[0].name} \u2013 ${edge.at[1].name}`;
      edge.element = drawEdge(svg, edge, labelled);
    }
    for (const node of nodes) node.element = drawNode(svg, node, small);
    for (const item of [...edges, ...nodes]) onKey(item.element, () => choose(item));
    if (focused) svg.querySelector(`[data-key="${focused}"]`)?.focus();
    frame();
    light();
  }

  for (const [text, label, factor] of [["+", "Zoom in", 1.5], ["\u2212", "Zoom out", 1 / 1.5], ["Fit", "Show all", 0]]) {
    bar.append(Object.assign(document.createElement("button"), { textContent: text, ariaLabel: label, onclick: () => zoom(factor) }));
  }
  bar.append(caption);
  svg.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return;
    event.preventDefault();
    zoom(event.deltaY < 0 ? 1.2 : 1 / 1.2, pointOf(event));
  });
  svg.addEventListener("pointerdown", (event) => { drag = { from: pointOf(event), moved: false }; });
  svg.addEventListener("pointermove", (event) => {
    const point = pointOf(event);
    const [dx, dy] = drag && event.buttons ? [point.x - drag.from.x, point.y - drag.from.y] : [0, 0];
    if (view.zoom === 1 || Math.hypot(dx, dy) * view.zoom < 4) return light(pick(point));
    [view.x, view.y, drag.moved] = [view.x - dx, view.y - dy, true];
    frame();
  });
  svg.addEventListener("pointerup", (event) => {
    if (drag && !drag.moved && event.button === 0) choose(pick(pointOf(event)));
    drag = undefined;
  });
  svg.addEventListener("pointerleave", () => light());
  for (const name of ["nodes", "edges", "threshold", "stale"]) model.on(`change:${name}`, draw);
  draw();
}

export default { render };
