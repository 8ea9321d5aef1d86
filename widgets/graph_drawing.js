// Names reach the page only through textContent and attributes, never as markup.
const SVG = "http://www.w3.org/2000/svg";
const RADIUS = 135;
const MOST_LABELLED = 20;

function add(parent, tag, attributes, text) {
  const element = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text !== undefined) element.textContent = text;
  return parent.appendChild(element);
}

function drawEdge(svg, model, edge, index, ends, labelled) {
  const [a, b] = ends;
  const name = `${a.name} \u2013 ${b.name}`;
  const kind = `${edge.present ? "present" : "absent"} ${edge.value < 0 ? "negative" : ""}`;
  const group = add(svg, "g", {
    class: `edge ${kind}`, tabindex: 0, role: "switch", "data-index": index,
    "aria-label": name, "aria-checked": edge.present,
  });
  const line = { x1: a.x, y1: a.y, x2: b.x, y2: b.y };
  add(group, "title", {}, `${name}: click to ${edge.present ? "remove" : "add"}`);
  add(group, "line", { ...line, class: "target" });
  add(group, "line", { ...line, class: "stroke", "stroke-width": 1 + 6 * Math.abs(edge.value) });
  if (labelled && Math.abs(edge.value) >= 0.005) {
    const [x, y] = [0.54 * a.x + 0.46 * b.x, 0.54 * a.y + 0.46 * b.y];
    add(group, "rect", { x: x - 16, y: y - 9, width: 32, height: 16 });
    add(group, "text", { x, y }, edge.value.toFixed(2));
  }
  group.addEventListener("click", () => model.send({ edge: index }));
  group.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    event.stopPropagation();
    model.send({ edge: index });
  });
}

function render({ model, el }) {
  const svg = add(el, "svg", { class: "inb-graph tex2jax_ignore", viewBox: "-230 -175 460 350", role: "group" });
  // Keeps JupyterLab from taking Enter for its own shortcut.
  el.dataset.lmSuppressShortcuts = "true";

  function draw() {
    const focused = svg.contains(document.activeElement) && document.activeElement.dataset.index;
    svg.replaceChildren();
    const nodes = model.get("nodes").map(({ name, x, y }) => ({ name, x: RADIUS * x, y: -RADIUS * y }));
    const edges = model.get("edges");
    const labelled = edges.filter((edge) => Math.abs(edge.value) >= 0.005).length <= MOST_LABELLED;
    // Present edges are drawn last, so that they are the ones hit where lines cross.
    for (const present of [false, true]) {
      edges.forEach((edge, index) => {
        const ends = edge.ends.map((k) => nodes[k]);
        if (edge.present === present && ends.every(Boolean)) drawEdge(svg, model, edge, index, ends, labelled);
      });
    }
    for (const { name, x, y } of nodes) {
      const anchor = Math.abs(x) < 5 ? "middle" : x > 0 ? "start" : "end";
      add(svg, "circle", { cx: x, cy: y, r: 7 });
      add(svg, "text", { x: 1.1 * x, y: 1.14 * y, class: "name", style: `text-anchor: ${anchor}` }, name);
    }
    if (focused) svg.querySelector(`[data-index="${Number(focused)}"]`)?.focus();
  }

  model.on("change:nodes", draw);
  model.on("change:edges", draw);
  draw();
}

export default { render };
