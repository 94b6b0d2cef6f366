// What every picture uses. Names only ever become text nodes or canvas text, never markup.

const INK = "#1c2128";
const GREY = "#59636e";
const PALE = "#c5ccd3";
const ALERT = "#c62828";
let colours = new Map(); // by name

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** A name has the colour of its first class. One that is only in marks gets a spare one. */
function assignColours() {
  colours = new Map(fit.classes.toReversed().map((own) => [nameOf(own), fit.colours[own.label]]));
  let spare = fit.classes.at(-1).label;
  for (const name of allNames()) {
    if (!colours.has(name)) colours.set(name, fit.colours[++spare % fit.colours.length]);
  }
}

const swatch = (name) =>
  element("i", { className: "swatch", style: `background:${colours.get(name)}` });

/** A cleared canvas's context, with its size in CSS pixels. */
function surface(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, {
    font: "11px system-ui, sans-serif",
    textBaseline: "middle",
    lineJoin: "round",
  });
  return { pen, width, height };
}

/** Through points [x, y]; a NaN breaks it. */
function line(pen, points, colour, width = 1) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: "round" });
  pen.beginPath();
  let isDown = false;
  for (const [x, y] of points) {
    const isSeen = !Number.isNaN(x + y);
    if (isSeen && !isDown) pen.moveTo(x, y);
    if (isSeen) pen.lineTo(x + 0.01, y); // a lone point shows as a dot
    isDown = isSeen;
  }
  pen.stroke();
}

function box(pen, x, y, width, height, colour) {
  pen.fillStyle = colour;
  pen.fillRect(x, y, width, height);
}

function dot(pen, x, y, radius, colour) {
  pen.fillStyle = colour;
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fill();
}

/** Shortened in the middle to the room that it has. */
function label(pen, text, x, y, { align = "left", colour = GREY, room = Infinity } = {}) {
  Object.assign(pen, { textAlign: align, fillStyle: colour });
  const letters = [...text];
  for (let n = Math.min(letters.length >> 1, 40); pen.measureText(text).width > room; n--) {
    if (n < 2) return;
    text = [...letters.slice(0, n), "…", ...letters.slice(-n)].join("");
  }
  pen.fillText(text, x, y);
}

const LOOKS_PER_PIXEL = 12; // frames; more would slow a drag and hardly change the picture

/** The points of a channel between two frames. Where those are dense, their range in each pixel. */
function trace(channel, start, stop, left, width, y) {
  const perPixel = (stop - start) / width;
  const points = [];
  if (perPixel <= signals.stride) {
    const first = Math.floor(start / signals.stride) * signals.stride;
    for (let frame = first; frame < stop; frame += signals.stride) {
      points.push([left + (frame + 0.5 - start) / perPixel, y(level(channel, frame))]);
    }
    return points;
  }
  const step = Math.max(1, perPixel / LOOKS_PER_PIXEL);
  for (let x = 0; x < width; x++) {
    let [low, high] = [NaN, NaN];
    for (let frame = start + x * perPixel; frame < start + (x + 1) * perPixel; frame += step) {
      const share = level(channel, Math.min(frame, stop - 1));
      if (Number.isNaN(share)) continue;
      if (!(share >= low)) low = share;
      if (!(share <= high)) high = share;
    }
    points.push([left + x, y(x % 2 ? low : high)], [left + x, y(x % 2 ? high : low)]);
  }
  return points;
}

/** A round step that divides a span into about so many parts. */
function roundStep(span, parts) {
  const power = 10 ** Math.floor(Math.log10(span / parts));
  return [1, 2, 5, 10].map((n) => n * power).find((step) => step >= span / parts);
}
