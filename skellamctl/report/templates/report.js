"use strict";

const LEVELS = 4094; // Codes hold the square root of the value; the next code means missing.
const ZOOM = 72;
const CURVES = {
  linear: (root) => root * root,
  sqrt: (root) => root,
  log: (root) => Math.log1p(300 * root * root) / Math.log1p(300),
};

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
  const short = (value) => Number(value.toPrecision(3));
  return ({ x, y }) => {
    const [row, column] = [cube.upward ? 1 - y : y, x].map((at, axis) =>
      Math.floor(Math.max(0, Math.min(at * cube.sides[axis], cube.sides[axis] - 1)) / cube.cell),
    );
    const cell = row * cube.columns + column;
    [".raw", ".smooth"].forEach((line, layer) => {
      const codes = layers[layer].subarray(cell * cube.points, (cell + 1) * cube.points);
      const point = (code, i) => `${50 + (422 * (i + 0.5)) / cube.points},${176 - 168 * (code / LEVELS) ** 2}`;
      find(line).setAttribute("points", Array.from(codes, (code, i) => (code > LEVELS ? "" : point(code, i))).join(" "));
    });
    find(".top").textContent = short(cube.low + cube.spans[cell]);
    find(".bottom").textContent = short(cube.low);
    find(".last").textContent = cube.points * cube.channels;
    const mean = cube.cell > 1 ? `, as the mean of ${cube.cell} × ${cube.cell} pixels` : "";
    find(".place").textContent = `At row ${row * cube.cell}, column ${column * cube.cell}${mean}. Click the picture to move it.`;
  };
}

async function setUpViewer(viewer) {
  const find = (name) => viewer.querySelector(name);
  const planes = JSON.parse(find("script").textContent);
  const focus = planes[0].focus;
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
    contextOf(find(".zoom-before"), width, height).drawImage(pictures[2], -left, -top);
    contextOf(find(".zoom-after"), width, height).drawImage(pictures[3], -left, -top);

    // Enlarge small images first, so that the divider and the frame stay thin.
    const scale = Math.max(1, Math.floor(1100 / Math.max(plane.width, plane.height)));
    const main = contextOf(find(".main"), plane.width * scale, plane.height * scale);
    const split = Math.round((plane.width * find(".slider").value) / 100);
    main.imageSmoothingEnabled = false;
    main.scale(scale, scale);
    main.drawImage(pictures[1], 0, 0);
    if (split) main.drawImage(pictures[0], 0, 0, split, plane.height, 0, 0, split, plane.height);
    Object.assign(main, { strokeStyle: "#ffb000", lineWidth: (2 * main.canvas.width) / (scale * (main.canvas.clientWidth || 1)) });
    main.strokeRect(split, -2, 0, plane.height + 4);
    main.strokeStyle = "#35c8ff";
    if (!plane.crop) main.strokeRect(left, top, width, height);
  }

  async function load() {
    const request = ++requests;
    const plane = planes[find(".plane").selectedIndex];
    const detail = plane.crop || plane;
    const curve = CURVES[find(".contrast").value];
    const greys = palette((root) => Array(3).fill(255 * curve(root)));
    const pictures = await Promise.all(
      [plane, detail].flatMap((each) => [paint(each, "before", greys), paint(each, "after", greys)]),
    );
    const residual = detail.residual && (await paint(detail, "residual", palette(diverging)));
    if (request !== requests) return;
    viewer.style.setProperty("--aspect", plane.width / plane.height);
    find(".residual")?.parentNode.toggleAttribute("hidden", !residual);
    if (residual) contextOf(find(".residual"), detail.width, detail.height).drawImage(residual, 0, 0);
    const [low, high] = plane.limits.map((value) => Number(value.toPrecision(3)));
    find(".limits").textContent = `Both sides: black ${low}, white ${high}`;
    find(".hint").textContent = plane.crop
      ? `Binned ${plane.binning} × ${plane.binning}; the zoom shows the brightest part.`
      : "Drag the slider; click the picture to move the zoom.";
    shown = { plane, detail, pictures };
    draw();
    viewer.dataset.ready = request;
  }

  find(".slider").addEventListener("input", draw);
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
