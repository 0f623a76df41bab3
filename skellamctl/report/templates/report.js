"use strict";

const LEVELS = 4094; // Codes hold the square root of the value; the next code means missing.
const ZOOM = 72;
const DECADES = 3; // Of a spectrum's log scale.
// From a value, between 0 for black and 1 for white, to its grey.
const CURVES = {
  asinh: (unit, { softening }) => Math.asinh(unit / softening) / Math.asinh(1 / softening),
  linear: (unit) => unit,
  sqrt: (unit) => Math.sqrt(unit),
  log: (unit) => Math.log1p(300 * unit) / Math.log1p(300),
};

const short = (value, digits = 3) => Number(value.toPrecision(digits));

// The values at even steps of grey.
function ticks(curve, stretch) {
  const values = [0, 0.25, 0.5, 0.75, 1].map((grey) => {
    let unit = 0;
    for (let step = 0.5; step > 1e-9; step /= 2) if (curve(unit + step, stretch) <= grey) unit += step;
    return stretch.black + unit * (stretch.white - stretch.black);
  });
  const digits = 2 + Math.floor(Math.log10(Math.max(Math.abs(values[1] / (values[1] - values[0] || 1)), 1)));
  return values.map((value) => short(value, digits));
}

// On a context whose unit is the plane's pixel, `size` of which make one on the screen.
function outline(context, outlines, size) {
  context.lineCap = "square";
  context.lineWidth = 1.3 * size;
  for (const [path, colour] of [[outlines.dark, "#e879f9"], [outlines.bright, "#4ade80"]]) {
    context.strokeStyle = colour;
    context.stroke(new Path2D(path));
  }
  Object.assign(context, { fillStyle: "#4ade80", font: `${13 * size}px sans-serif`, textAlign: "center" });
  context.textBaseline = outlines.below ? "top" : "bottom";
  for (const [text, y, x] of outlines.names) context.fillText(text, x, y + (outlines.below ? 2 : -2) * size);
}

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const data = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = data.length / 2;
  return Uint16Array.from({ length: count }, (_, i) => (data[i] << 8) | data[count + i]);
}

function palette(colour) {
  const table = new Uint8ClampedArray(4 * (LEVELS + 2));
  for (let code = 0; code <= LEVELS; code++) table.set([...colour(code / LEVELS), 255], 4 * code);
  table.set([70, 110, 90, 255], 4 * (LEVELS + 1));
  return new Uint32Array(table.buffer);
}

function diverging(unit) {
  const pale = 255 * (1 - Math.abs(2 * unit - 1));
  return unit < 0.5 ? [pale, pale + 0.3 * (255 - pale), 255] : [255, pale, pale];
}

async function paint(plane, layer, colours) {
  const codes = await unpack(plane[layer]);
  const pixels = new Uint8ClampedArray(Uint32Array.from(codes, (code) => colours[code]).buffer);
  return createImageBitmap(new ImageData(pixels, plane.width, plane.height));
}

function contextOf(canvas, width, height) {
  Object.assign(canvas, { width, height });
  canvas.classList.toggle("reduced", canvas.clientWidth < width);
  return canvas.getContext("2d");
}

// Gives a function that plots the spectrum at a place in the picture, from 0 to 1 each way.
async function setUpSpectrum(figure) {
  const find = (name) => figure.querySelector(name);
  const cube = JSON.parse(find("script").textContent);
  const layers = await Promise.all([cube.before, cube.after].map(unpack));
  return ({ x, y }) => {
    const [row, column] = [cube.upward ? 1 - y : y, x].map((at, axis) =>
      Math.floor(Math.max(0, Math.min(at * cube.sides[axis], cube.sides[axis] - 1)) / cube.cell),
    );
    const cell = row * cube.columns + column;
    const top = cube.low + cube.spans[cell];
    const scale = find(".log").checked && top > 0 ? Math.log10 : (value) => value;
    const bottom = scale === Math.log10 ? Math.max(cube.low, top / 10 ** DECADES) : cube.low;
    const height = (value) => (scale(Math.max(value, bottom)) - scale(bottom)) / (scale(top) - scale(bottom) || 1);
    [".raw", ".smooth"].forEach((line, layer) => {
      const codes = layers[layer].subarray(cell * cube.points, (cell + 1) * cube.points);
      const value = (code) => cube.low + cube.spans[cell] * (code / LEVELS) ** 2;
      const point = (code, i) => `${50 + (422 * (i + 0.5)) / cube.points},${176 - 168 * height(value(code))}`;
      find(line).setAttribute("points", Array.from(codes, (code, i) => (code > LEVELS ? "" : point(code, i))).join(" "));
    });
    find(".top").textContent = short(top);
    find(".middle").textContent = short(scale === Math.log10 ? Math.sqrt(top * bottom) : (top + bottom) / 2, 2);
    find(".bottom").textContent = short(bottom, 2);
    const mean = cube.cell > 1 ? `, as the mean of ${cube.cell} × ${cube.cell} pixels` : "";
    find(".place").textContent = `At row ${row * cube.cell}, column ${column * cube.cell}${mean}. Click the picture to move it.`;
  };
}

async function setUpViewer(viewer) {
  const find = (name) => viewer.querySelector(name);
  const planes = JSON.parse(find("script").textContent);
  const focus = planes[find(".plane").selectedIndex].focus;
  const plotSpectrum = find(".spectrum") && (await setUpSpectrum(find(".spectrum")));
  let shown = null;
  let requests = 0;

  function draw() {
    if (!shown) return;
    plotSpectrum?.(focus);
    const { plane, detail, pictures } = shown;
    const [width, height] = [Math.min(ZOOM, detail.width), Math.min(ZOOM, detail.height)];
    const corner = (at, size, side) => Math.round(Math.max(0, Math.min(at * size - side / 2, size - side)));
    const [left, top] = [corner(focus.x, detail.width, width), corner(focus.y, detail.height, height)];
    viewer.querySelectorAll(".zoom").forEach((canvas, side) => {
      contextOf(canvas, width, height).drawImage(pictures[2 + side], -left, -top);
    });

    // Enlarge small images first, so that the divider and the frame stay thin.
    const scale = Math.max(1, Math.floor(1100 / Math.max(plane.width, plane.height)));
    const main = contextOf(find(".main"), plane.width * scale, plane.height * scale);
    const split = Math.round((plane.width * (find(".slider")?.value ?? 0)) / 100);
    main.imageSmoothingEnabled = false;
    main.scale(scale, scale);
    main.drawImage(pictures[1], 0, 0);
    if (split) main.drawImage(pictures[0], 0, 0, split, plane.height, 0, 0, split, plane.height);
    const size = plane.width / (main.canvas.clientWidth || 1);
    if (plane.outlines && find(".outlined").checked) outline(main, plane.outlines, size);
    if (!find(".slider")) return;
    Object.assign(main, { strokeStyle: "#ffb000", lineWidth: 2 * size });
    main.strokeRect(split, -2, 0, plane.height + 4);
    main.strokeStyle = "#35c8ff";
    if (!plane.crop) main.strokeRect(left, top, width, height);
  }

  async function load() {
    const request = ++requests;
    const plane = planes[find(".plane").selectedIndex];
    const detail = plane.crop || plane;
    const curve = CURVES[find(".contrast").value];
    const greys = palette((root) => Array(3).fill(255 * curve(root * root, plane.stretch)));
    const pictures = await Promise.all(
      [plane, detail].flatMap((each) => [paint(each, "before", greys), paint(each, "after", greys)]),
    );
    const canvases = [...viewer.querySelectorAll(".residual")];
    const residuals = await Promise.all(
      canvases.map(({ dataset }) => (each => each && paint(each, "scores", palette(diverging)))(detail.residuals[dataset.side])),
    );
    if (request !== requests) return;
    viewer.style.setProperty("--aspect", plane.width / plane.height);
    find(".residuals")?.toggleAttribute("hidden", !residuals[0]);
    residuals.forEach((picture, n) => picture && contextOf(canvases[n], picture.width, picture.height).drawImage(picture, 0, 0));
    ticks(curve, plane.stretch).forEach((value, n) => (find(".greys").children[n].textContent = value));
    find(".hint").textContent = plane.crop
      ? `Binned ${plane.binning} × ${plane.binning}; the zoom shows the brightest part.`
      : find(".slider") ? "Drag the slider; click the picture to move the zoom." : "";
    shown = { plane, detail, pictures };
    draw();
    viewer.dataset.ready = request;
  }

  for (const control of viewer.querySelectorAll("input")) control.addEventListener("input", draw);
  find(".contrast").addEventListener("change", load);
  find(".plane").addEventListener("change", load);
  find(".main").addEventListener("click", ({ offsetX, offsetY, target }) => {
    if (shown?.plane.crop && !plotSpectrum) return;
    Object.assign(focus, { x: offsetX / target.clientWidth, y: offsetY / target.clientHeight });
    draw();
  });
  load();
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const collator = new Intl.Collator("en", { numeric: true });
  const number = (text) => parseFloat(text.replace("inf", "Infinity"));
  const compare = heading.classList.contains("number")
    ? (a, b) => isNaN(number(a)) - isNaN(number(b)) || sign * (number(a) - number(b))
    : (a, b) => sign * collator.compare(a, b);
  const rows = [...body.rows].map((row) => [row.cells[heading.cellIndex].textContent, row]);
  body.append(...rows.sort(([a], [b]) => compare(a, b)).map(([, row]) => row));
}

document.querySelectorAll(".viewer").forEach(setUpViewer);
for (const heading of document.querySelectorAll(".sortable th")) {
  heading.addEventListener("click", () => sortBy(heading));
}
