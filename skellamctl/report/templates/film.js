
// Playback, a kymograph through the chosen row, and the traces at the chosen point.
const BOX = 2; // The traces are means over this many pixels each way.

async function setUpFilm(section) {
  const find = (name) => section.querySelector(name);
  const film = JSON.parse(find("script").textContent);
  const { frames, height, width, limits, stretch } = film;
  const layers = await Promise.all([unpack(film.before), unpack(film.after)]);
  const unit = (root) => (limits[0] + (limits[1] - limits[0]) * root * root - stretch.black) / (stretch.white - stretch.black);
  const greys = palette((root) => Array(3).fill(255 * CURVES.asinh(unit(root), stretch)));
  const point = { x: Math.floor(film.focus.x * width), y: Math.floor(film.focus.y * height) };
  const clock = find(".clock");
  let timer = null;

  function picture(canvas, columns, rows, indexAt) {
    const pixels = new Uint32Array(columns * rows);
    const layer = layers[Number(canvas.dataset.layer)];
    for (let i = 0; i < pixels.length; i++) pixels[i] = greys[layer[indexAt(i % columns, Math.floor(i / columns))]];
    const context = contextOf(canvas, columns, rows);
    context.putImageData(new ImageData(new Uint8ClampedArray(pixels.buffer), columns, rows), 0, 0);
    return context;
  }

  function trace(layer) {
    return Array.from({ length: frames }, (_, t) => {
      let [total, count] = [0, 0];
      for (let y = Math.max(point.y - BOX, 0); y <= Math.min(point.y + BOX, height - 1); y++) {
        for (let x = Math.max(point.x - BOX, 0); x <= Math.min(point.x + BOX, width - 1); x++) {
          const code = layer[(t * height + y) * width + x];
          if (code <= LEVELS) [total, count] = [total + (code / LEVELS) ** 2, count + 1];
        }
      }
      return limits[0] + ((limits[1] - limits[0]) * total) / count;
    });
  }

  function showFrame() {
    const t = Number(clock.value);
    for (const canvas of section.querySelectorAll(".frame")) {
      const context = picture(canvas, width, height, (x, y) => (t * height + y) * width + x);
      context.strokeStyle = "#35c8ff";
      context.strokeRect(point.x - BOX - 0.5, point.y - BOX - 0.5, 2 * BOX + 2, 2 * BOX + 2);
    }
    find(".now").setAttribute("d", `M${(t + 0.5) / frames} 0V1`);
    find(".time").textContent = `${film.axis} ${film.first + t + 1} of ${film.length}`;
  }

  function showPoint() {
    for (const canvas of section.querySelectorAll(".kymograph")) {
      picture(canvas, frames, width, (t, x) => (t * height + point.y) * width + x);
    }
    const traces = layers.map(trace);
    const known = traces.flat().filter(Number.isFinite);
    const [low, high] = [Math.min(...known), Math.max(...known)];
    section.querySelectorAll(".trace polyline").forEach((line, n) => {
      const at = (value, t) => (Number.isFinite(value) ? `${(t + 0.5) / frames},${(high - value) / (high - low || 1)}` : "");
      line.setAttribute("points", traces[n].map(at).join(" "));
    });
    const range = [low, high].map((value) => Number(value.toPrecision(3))).join(" to ");
    find(".range").textContent = known.length ? `from ${range}` : "which are missing";
    showFrame();
  }

  function advance() {
    clock.value = (Number(clock.value) + 1) % frames;
    showFrame();
  }

  find(".play").addEventListener("click", ({ target }) => {
    timer = timer ? clearInterval(timer) : setInterval(advance, 80);
    target.textContent = timer ? "Pause" : "Play";
  });
  clock.addEventListener("input", showFrame);
  for (const canvas of section.querySelectorAll(".frame")) {
    canvas.addEventListener("click", ({ offsetX, offsetY }) => {
      point.x = Math.min(Math.floor((offsetX / canvas.clientWidth) * width), width - 1);
      point.y = Math.min(Math.floor((offsetY / canvas.clientHeight) * height), height - 1);
      showPoint();
    });
  }
  showPoint();
  section.dataset.ready = 1;
}

document.querySelectorAll(".film").forEach(setUpFilm);
