const HOVER_PIXELS = 14;
// Where drawing takes longer than this, a gesture moves the last picture, and a pause redraws it.
const SLOW_MILLISECONDS = 25;
const PAUSE_MILLISECONDS = 140;

/** The map's behaviour: zooming, dragging, pointing and finding. */
class InteractiveMap {
  view = new View();
  chosen = [];
  pointers = new Map();

  constructor(root) {
    const find = (selector) => root.querySelector(selector);
    Object.assign(this, JSON.parse(find("script").textContent));
    Object.assign(this, { root, stage: find(".stage"), canvas: find(".scene"), tip: find(".tip") });
    this.overlay = find(".highlight");
    this.layer = this.layers[find("select").selectedIndex];
    this.listenToGestures();
    this.listenToControls(find("select"), find("[type=search]"));
    this.resize();
    this.view.fit(this.layer.bounds);
    this.draw();
    new ResizeObserver(() => this.resize() && this.draw()).observe(this.stage);
  }

  resize() {
    const { clientWidth: width, clientHeight: height } = this.stage;
    const changed = width !== this.view.width || height !== this.view.height;
    Object.assign(this.view, { width, height });
    return changed;
  }

  listenToGestures() {
    const { canvas, view, pointers } = this;
    const at = (event) => {
      const box = this.stage.getBoundingClientRect();
      return [event.clientX - box.left - 1, event.clientY - box.top - 1];
    };
    const on = (type, listener) => this.stage.addEventListener(type, listener, { passive: false });
    on("wheel", (event) => {
      event.preventDefault();
      view.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), ...at(event));
      this.moved();
    });
    on("dblclick", (event) => {
      view.zoom(2, ...at(event));
      this.moved();
    });
    on("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      pointers.set(event.pointerId, at(event));
      this.point(...at(event));
    });
    on("pointermove", (event) => {
      if (pointers.has(event.pointerId)) this.drag(event.pointerId, at(event));
      else this.point(...at(event));
    });
    for (const type of ["pointerup", "pointercancel"]) on(type, (e) => pointers.delete(e.pointerId));
    on("keydown", (event) => {
      const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
      const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
      if (event.ctrlKey || event.metaKey || !(factor || step[event.key])) return;
      event.preventDefault();
      const [right, up] = step[event.key] ?? [0, 0];
      view.x += (80 * right) / view.scale;
      view.y += (80 * up) / view.scale;
      view.zoom(factor ?? 1);
      this.moved();
    });
  }

  listenToControls(select, search) {
    select.addEventListener("change", () => {
      const before = this.layer;
      this.layer = this.layers[select.selectedIndex];
      this.chosen = this.nodesNamed(this.chosen.map((node) => before.ids[node]));
      if (this.layer.axes !== before.axes) this.view.fit(this.layer.bounds);
      this.draw();
    });
    search.addEventListener("input", () => {
      const wanted = search.value.trim();
      const { ids } = this.layer;
      const starts = (id) => id.toLowerCase().startsWith(wanted.toLowerCase());
      const id = ids.includes(wanted) ? wanted : ids.find(starts);
      search.setAttribute("aria-invalid", id === undefined);
      if (wanted && id !== undefined) this.show([id]);
    });
    for (const box of this.root.querySelectorAll("[type=checkbox]")) {
      box.addEventListener("change", () => this.draw());
    }
    for (const button of this.root.querySelectorAll("[data-zoom]")) {
      button.addEventListener("click", () => {
        if (Number(button.dataset.zoom)) this.view.zoom(Number(button.dataset.zoom));
        else this.view.fit(this.layer.bounds);
        this.chosen = [];
        this.draw();
      });
    }
    document.addEventListener("click", (event) => {
      if (!event.target.dataset.nodes) return;
      this.root.scrollIntoView({ block: "center" });
      this.show(JSON.parse(event.target.dataset.nodes));
    });
  }

  /** One pointer moves the map, and two also zoom it. */
  drag(pointer, [u, v]) {
    const { view, pointers } = this;
    const [lastU, lastV] = pointers.get(pointer);
    const other = [...pointers].find(([id]) => id !== pointer)?.[1];
    pointers.set(pointer, [u, v]);
    view.x -= (u - lastU) / view.scale / pointers.size;
    view.y += (v - lastV) / view.scale / pointers.size;
    if (other) {
      const gap = (s, t) => Math.hypot(s - other[0], t - other[1]) || 1;
      view.zoom(gap(u, v) / gap(lastU, lastV), (u + other[0]) / 2, (v + other[1]) / 2);
    }
    this.moved();
  }

  moved() {
    this.chosen = [];
    if (this.drawn.milliseconds < SLOW_MILLISECONDS) return this.draw();
    const [u, v] = this.view.toScreen(this.drawn.x, this.drawn.y);
    const shift = `${u - this.view.width / 2}px, ${v - this.view.height / 2}px`;
    this.canvas.style.transform = `translate(${shift}) scale(${this.view.scale / this.drawn.scale})`;
    this.drawChosen();
    clearTimeout(this.pause);
    this.pause = setTimeout(() => this.draw(), PAUSE_MILLISECONDS);
  }

  draw() {
    const began = performance.now();
    const boxes = [...this.root.querySelectorAll("[type=checkbox]")];
    const wanted = Object.fromEntries(boxes.map((box) => [box.name, box.checked]));
    this.canvas.style.transform = "";
    new Painter(this.canvas, this.view, this.layer, this.colours).scene(wanted);
    this.drawn = { ...this.view, milliseconds: performance.now() - began };
    this.drawChosen();
  }

  drawChosen() {
    const painter = new Painter(this.overlay, this.view, this.layer, this.colours);
    this.tip.hidden = !this.chosen.length;
    if (this.tip.hidden) return;
    painter.highlight(this.chosen);
    this.describe(this.chosen[0], painter.place(this.chosen[0]));
  }

  /** Choose the node whose position or mode is nearest to a pixel. */
  point(u, v) {
    const [x, y] = this.view.toPlane(u, v);
    let [nearest, least] = [undefined, (HOVER_PIXELS / this.view.scale) ** 2];
    const consider = (node, nodeX, nodeY) => {
      const gap = (nodeX - x) ** 2 + (nodeY - y) ** 2;
      if (gap < least) [nearest, least] = [node, gap];
    };
    this.layer.x.forEach((nodeX, node) => consider(node, nodeX, this.layer.y[node]));
    for (const region of this.layer.regions) consider(region[0], region[2], region[3]);
    if (nearest === this.chosen[0]) return;
    this.chosen = nearest === undefined ? [] : [nearest];
    this.drawChosen();
  }

  nodesNamed(ids) {
    return ids.map((id) => this.layer.ids.indexOf(id)).filter((node) => node >= 0);
  }

  /** Zoom to some nodes, with their neighbours and their regions. */
  show(ids) {
    const { layer } = this;
    this.chosen = this.nodesNamed(ids);
    if (!this.chosen.length) return;
    const isChosen = (node) => this.chosen.includes(node);
    const linked = [...layer.links, ...layer.distrusted].filter((pair) => pair.some(isChosen));
    const points = [...this.chosen, ...linked.flat()].map((node) => [layer.x[node], layer.y[node]]);
    for (const [node, , x, y, long] of layer.regions) {
      if (isChosen(node)) points.push([x - long, y - long], [x + long, y + long]);
    }
    const extreme = (pick, axis) => points.reduce((far, at) => pick(far, at[axis]), points[0][axis]);
    this.view.fit([Math.min, Math.max].flatMap((pick) => [extreme(pick, 0), extreme(pick, 1)]));
    this.draw();
  }

  describe(node, [u, v]) {
    const { tip, layer, view } = this;
    const element = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
    const list = element("dl", "");
    list.className = "facts";
    for (const [label, values] of Object.entries({ status: layer.kinds, ...layer.details })) {
      if (values[node]) list.append(element("dt", label), element("dd", values[node]));
    }
    tip.replaceChildren(element("strong", layer.ids[node]), list);
    Object.assign(tip.style, { left: 0, top: 0 });
    const beside = (at, size, room) => Math.max(at + size + 18 < room ? at + 14 : at - size - 14, 4);
    tip.style.top = `${beside(v, tip.offsetHeight, view.height)}px`;
    tip.style.left = `${beside(u, tip.offsetWidth, view.width)}px`;
  }
}

for (const root of document.querySelectorAll(".map")) root.map = new InteractiveMap(root);
