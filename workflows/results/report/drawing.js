"use strict";

const TURN = 2 * Math.PI;
const MOST_LABELS = 60;
// A long path takes far more time to stroke than the same segments in short ones.
const SEGMENTS_PER_STROKE = 64;

/** The window onto the plane: its middle in metres, and its scale in pixels a metre. */
class View {
  x = 0;
  y = 0;
  scale = 1;
  width = 1;
  height = 1;

  toScreen(x, y) {
    return [this.width / 2 + (x - this.x) * this.scale, this.height / 2 - (y - this.y) * this.scale];
  }

  toPlane(u, v) {
    return [this.x + (u - this.width / 2) / this.scale, this.y - (v - this.height / 2) / this.scale];
  }

  shows(u, v, margin = 0) {
    return u > -margin && v > -margin && u < this.width + margin && v < this.height + margin;
  }

  fit([left, bottom, right, top]) {
    this.x = (left + right) / 2;
    this.y = (bottom + top) / 2;
    const scale = 0.86 * Math.min(this.width / (right - left), this.height / (top - bottom));
    this.scale = Number.isFinite(scale) ? scale : 100;
  }

  /** Zoom so that the point under the pixel (u, v) stays there. */
  zoom(factor, u = this.width / 2, v = this.height / 2) {
    const [x, y] = this.toPlane(u, v);
    this.scale = Math.min(Math.max(this.scale * factor, 1e-9), 1e7);
    const [movedX, movedY] = this.toPlane(u, v);
    this.x += x - movedX;
    this.y += y - movedY;
  }
}

/** Draws one layer, as maps.py lays it out, through a view. */
class Painter {
  constructor(canvas, view, layer, colours) {
    const ratio = window.devicePixelRatio || 1;
    canvas.width = view.width * ratio;
    canvas.height = view.height * ratio;
    Object.assign(this, { view, layer, colours, pen: canvas.getContext("2d") });
    this.pen.scale(ratio, ratio);
    this.pen.font = "12px system-ui, sans-serif";
  }

  place(node) {
    return this.view.toScreen(this.layer.x[node], this.layer.y[node]);
  }

  scene(wanted) {
    const { layer, view, colours } = this;
    const visible = [...layer.x.keys()].filter((node) => view.shows(...this.place(node), 10));
    const size = Math.min(Math.max(70 / Math.sqrt(visible.length + 1), 1.1), 3.5);
    this.grid();
    const walls = layer.outline.map((ends) => ends.flatMap((end) => view.toScreen(...end)));
    this.segments(walls, colours.area, 1.5);
    if (wanted.links) {
      this.links(layer.links, colours.link, Math.min(size / 3, 1));
      this.links(layer.distrusted, colours.distrusted, Math.min(size / 2, 1.5));
    }
    for (const path of layer.paths) this.links(path, colours.ok, 1);
    if (wanted.regions) for (const region of layer.regions) this.region(region, size);
    if (wanted.truth) this.truths(visible, size);
    const isDoubtful = (node) => !["ok", "anchor"].includes(layer.kinds[node]);
    for (const node of visible) if (!isDoubtful(node)) this.node(node, size);
    for (const node of visible.filter(isDoubtful)) this.flag(node);
    if (wanted.labels && !layer.paths.length && visible.length <= MOST_LABELS) this.labels(visible);
    this.ticks();
  }

  highlight(nodes) {
    const { layer, pen, colours } = this;
    const touching = ([a, b]) => nodes.includes(a) || nodes.includes(b);
    this.links(layer.links.filter(touching), colours.truth, 1);
    this.links(layer.distrusted.filter(touching), colours.distrusted, 2.5);
    for (const region of layer.regions) if (nodes.includes(region[0])) this.region(region, 4, true);
    pen.strokeStyle = colours.anchor;
    pen.lineWidth = 1.5;
    for (const node of nodes) {
      pen.beginPath();
      pen.arc(...this.place(node), 9, 0, TURN);
      pen.stroke();
    }
  }

  links(pairs, colour, width) {
    this.segments(pairs.map(([a, b]) => [...this.place(a), ...this.place(b)]), colour, width);
  }

  segments(ends, colour, width) {
    const { pen, view } = this;
    let count = 0;
    pen.strokeStyle = colour;
    pen.lineWidth = width;
    pen.beginPath();
    for (const [u0, v0, u1, v1] of ends) {
      if (Math.max(u0, u1) < 0 || Math.min(u0, u1) > view.width) continue;
      if (Math.max(v0, v1) < 0 || Math.min(v0, v1) > view.height) continue;
      pen.moveTo(u0, v0);
      pen.lineTo(u1, v1);
      if (++count % SEGMENTS_PER_STROKE === 0) {
        pen.stroke();
        pen.beginPath();
      }
    }
    pen.stroke();
  }

  region([node, weight, x, y, long, short, angle], size, chosen = false) {
    const { pen, view, layer } = this;
    const kind = layer.kinds[node];
    const colour = this.colours[kind];
    const [u, v] = view.toScreen(x, y);
    const reach = long * view.scale;
    pen.fillStyle = colour;
    if (weight < 1) {
      pen.setLineDash([2, 3]);
      this.segments([[...this.place(node), u, v]], colour, 1);
      pen.setLineDash([]);
      this.dot(u, v, size * Math.sqrt(weight) + 0.5);
      if (chosen) this.text(`${Math.round(100 * weight)}%`, u + 12, v + 16);
    }
    if (reach > size && reach < 1e5 && view.shows(u, v, reach)) {
      pen.beginPath();
      pen.ellipse(u, v, reach, short * view.scale, -angle, 0, TURN);
      pen.fillStyle = pen.strokeStyle = colour;
      pen.lineWidth = chosen ? 2 : 1;
      pen.globalAlpha = 0.18;
      // An unconstrained node's region may cover the whole map.
      if (kind !== "unconstrained") pen.fill();
      pen.globalAlpha = kind === "unconstrained" && !chosen ? 0.45 : 0.9;
      pen.stroke();
      pen.globalAlpha = 1;
    }
    pen.fillStyle = colour;
    for (const point of layer.clouds[node] ?? []) this.dot(...view.toScreen(...point), size / 3);
  }

  truths(nodes, size) {
    const arm = size + 1.5;
    const strokes = [];
    for (const node of nodes) {
      if (!this.layer.truth[node]) continue;
      const [u, v] = this.view.toScreen(...this.layer.truth[node]);
      strokes.push([...this.place(node), u, v], [u - arm, v, u + arm, v], [u, v - arm, u, v + arm]);
    }
    this.segments(strokes, this.colours.truth, Math.min(size / 4, 1));
  }

  node(node, size) {
    const { pen } = this;
    const kind = this.layer.kinds[node];
    const [u, v] = this.place(node);
    pen.fillStyle = this.colours[kind];
    if (kind !== "anchor") return this.dot(u, v, size);
    const side = this.layer.paths.length ? 7 : 2 * size;
    pen.beginPath();
    pen.moveTo(u, v - side);
    pen.lineTo(u + side, v + 0.7 * side);
    pen.lineTo(u - side, v + 0.7 * side);
    pen.fill();
  }

  /** A doubtful node stands out at any zoom. */
  flag(node) {
    this.pen.fillStyle = "white";
    this.dot(...this.place(node), 5.5);
    this.node(node, 4);
  }

  dot(u, v, radius) {
    this.pen.beginPath();
    this.pen.arc(u, v, radius, 0, TURN);
    this.pen.fill();
  }

  /** Name the nodes, leaving out a name that would cover an earlier one. */
  labels(nodes) {
    const taken = [];
    for (const node of nodes) {
      const id = this.layer.ids[node];
      const name = id.length > 24 ? `${id.slice(0, 23)}\u2026` : id;
      const [u, v] = this.place(node);
      const width = this.pen.measureText(name).width;
      if (taken.some(([s, t, w]) => Math.abs(t - v) < 12 && u < s + w && s < u + width)) continue;
      taken.push([u, v, width]);
      this.text(name, u + 7, v - 7);
    }
  }

  text(words, u, v, colour = this.colours.anchor) {
    Object.assign(this.pen, { strokeStyle: "white", lineWidth: 3, fillStyle: colour });
    this.pen.lineJoin = "round";
    this.pen.strokeText(words, u, v);
    this.pen.fillText(words, u, v);
  }

  /** Round values about 100 pixels apart, as [label, pixel], across and up. */
  marks() {
    const { view } = this;
    const power = Math.floor(Math.log10(90 / view.scale));
    const step = [1, 2, 5, 10].map((each) => each * 10 ** power).find((s) => s * view.scale >= 90);
    const [low, high] = [view.toPlane(0, view.height), view.toPlane(view.width, 0)];
    return [0, 1].map((axis) => {
      const first = Math.ceil(low[axis] / step);
      const length = Math.floor(high[axis] / step) - first + 1;
      return Array.from({ length }, (_, index) => (first + index) * step).map((value) => [
        value.toFixed(Math.max(0, -Math.floor(Math.log10(step) + 1e-9))),
        view.toScreen(value, value)[axis],
      ]);
    });
  }

  grid() {
    const [across, up] = this.marks();
    const { width, height } = this.view;
    const lines = [...across.map(([, u]) => [u, 0, u, height]), ...up.map(([, v]) => [0, v, width, v])];
    this.segments(lines, "#eef1f4", 1);
  }

  ticks() {
    const [across, up] = this.marks();
    const { width, height } = this.view;
    const write = (...where) => this.text(...where, "#5b6675");
    for (const [label, u] of across) if (u > 50 && u < width - 110) write(label, u + 3, height - 6);
    for (const [label, v] of up) if (v > 40 && v < height - 20) write(label, 5, v - 3);
    write(`${this.layer.axes[0]} (m)`, width - 40, height - 6);
    write(`${this.layer.axes[1]} (m)`, 5, 16);
  }
}
