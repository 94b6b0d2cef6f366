// The signals above their classes, and the strip of all recordings below.

const GUTTER = 104; // pixels, for the channels' names
const BAND = 17;
const AXIS = 15;
const FEWEST_FRAMES = 10; // in view
const DRAG = 4; // pixels; a shorter move is a click
const view = { start: 0, stop: numFrames };
const truthRuns = fit.truth && rowsOf(fit.truth.runs);
const truthColours = new Map(fit.truth?.colours);
const slowOnes = new Set(fit.classes.flatMap((own) => own.slow.map((n) => segments[n])));
const unusualOnes = new Set(fit.classes.flatMap((own) => own.unusual.map((n) => segments[n])));
const standingOut = segments.filter((own) => slowOnes.has(own) || unusualOnes.has(own));
let selection = null; // a segment, a mark, or any stretch of one recording
let isDrawDue = false;

function bands() {
  const classes = { title: "class", stretches: segments, name: nameOf, colours };
  const marks = { title: "marks", stretches: edits.marks, name: (own) => own.name, colours };
  const truth = { ...marks, title: "truth", stretches: truthRuns, colours: truthColours };
  return fit.truth ? [classes, marks, truth] : [classes, marks];
}

const bandsTop = () => $("timeline").clientHeight - AXIS - bands().length * BAND;
const framesPerPixel = () => (view.stop - view.start) / ($("timeline").clientWidth - GUTTER);
const frameAt = (x) => view.start + (x - GUTTER) * framesPerPixel();

function setView(start, stop) {
  const size = Math.min(Math.max(stop - start, FEWEST_FRAMES), numFrames);
  view.start = clamp(start, 0, numFrames - size);
  view.stop = view.start + size;
  $("recording").selectedIndex = recordings.indexOf(recordingInHand());
  redraw();
}

/** The selection's if that is in view, and otherwise the one in the middle. */
function recordingInHand() {
  const isInView = selection && selection.stop > view.start && selection.start < view.stop;
  return recordingAt(isInView ? selection.start : (view.start + view.stop) / 2);
}

function zoom(factor, around = (view.start + view.stop) / 2) {
  factor = Math.max(factor, FEWEST_FRAMES / (view.stop - view.start));
  setView(around + (view.start - around) * factor, around + (view.stop - around) * factor);
}

function pan(frames) {
  setView(view.start + frames, view.stop + frames);
}

function redraw() {
  if (isDrawDue) return;
  isDrawDue = true;
  requestAnimationFrame(() => {
    isDrawDue = false;
    drawTimeline();
    drawOverview();
    drawFigure();
  });
}

/** Calls `draw` with the stretches in a range of frames, but for those that no pixel would show. */
function eachVisible(stretches, { start, stop }, width, draw) {
  const perPixel = (stop - start) / width;
  const x = (frame) => GUTTER + (clamp(frame, start, stop) - start) / perPixel;
  for (let n = firstAfter(stretches, start); stretches[n]?.start < stop;) {
    const own = stretches[n];
    draw(own, x(own.start), Math.max(1, x(own.stop) - x(own.start)));
    n = Math.max(n + 1, firstAfter(stretches, Math.max(own.start, start) + perPixel));
  }
}

function drawTimeline() {
  const { pen, width, height } = surface($("timeline"));
  const [room, top] = [width - GUTTER, bandsTop()];
  const inView = (stretches, draw) => eachVisible(stretches, view, room, draw);
  inView(segments, (own, x, size) => {
    const strength = nameOf(own) === chosenName ? "50" : "14";
    box(pen, x, 0, size, top, colours.get(nameOf(own)) + strength);
  });
  const strip = (top - 8) / signals.shown;
  for (let channel = 0; channel < signals.shown; channel++) {
    const y = (share) => (channel + 1 - 0.95 * share) * strip;
    line(pen, trace(channel, view.start, view.stop, GUTTER, room, y), INK, 0.9);
  }
  pen.clearRect(0, 0, GUTTER, height);
  const title = (text, y) => label(pen, text, GUTTER - 6, y, { align: "right", room: GUTTER - 8 });
  pen.font = `${clamp(strip + 1, 7, 11)}px system-ui, sans-serif`;
  signals.names.slice(0, signals.shown).forEach((name, n) => title(name, (n + 0.5) * strip + 1));
  pen.font = "11px system-ui, sans-serif";
  bands().forEach((band, row) => {
    const y = top + row * BAND;
    title(band.title, y + BAND / 2);
    box(pen, GUTTER, y, room, BAND - 2, "#f5f7f9");
    inView(band.stretches, (own, x, size) => {
      box(pen, x, y, size > 4 ? size - 1 : size + 0.5, BAND - 2, band.colours.get(band.name(own)));
      if (size > 30)
        label(pen, band.name(own), x + 3, y + BAND / 2, { colour: "black", room: size - 5 });
    });
  });
  inView(standingOut, (own, x, size) => box(pen, x, top - 5, Math.max(2, size - 1), 3, ALERT));
  inView(recordings, (own, x, size) => drawAxis(pen, own, x, size, height - AXIS));
  inView(selection ? [selection] : [], (own, x, size) => {
    Object.assign(pen, { strokeStyle: INK, lineWidth: 1.5 });
    pen.strokeRect(x, 1, size, height - AXIS - 2);
  });
  const head = GUTTER + (playhead - view.start) / framesPerPixel();
  if (isPlaying && head >= GUTTER) box(pen, head, 0, 1.5, height - AXIS, ALERT);
}

/** A recording's name, and its times from its first frame. */
function drawAxis(pen, recording, left, width, y) {
  if (recording.start > view.start && width > 8) box(pen, left, 0, 1, y + AXIS, GREY);
  const nameRoom = Math.min(width - 6, 160, pen.measureText(recording.name).width);
  label(pen, recording.name, left + 3, y + AXIS / 2, { colour: INK, room: nameRoom });
  const perPixel = framesPerPixel() / perUnit(recording);
  const step = Math.max(roundStep(90 * perPixel, 1), isTimed ? 0 : 1);
  const first = (Math.max(view.start, recording.start) - recording.start) / perUnit(recording);
  for (let n = Math.ceil(first / step); (n * step - first) / perPixel < width - 50; n++) {
    const x = left + (n * step - first) / perPixel;
    if (x < left + nameRoom + 12) continue;
    box(pen, x, y, 1, AXIS - 3, PALE);
    label(pen, rounded(n * step, 9) + (isTimed ? " s" : ""), x + 3, y + AXIS / 2);
  }
}

function drawOverview() {
  const { pen, width, height } = surface($("overview"));
  const inAll = (stretches, draw) =>
    eachVisible(stretches, { start: 0, stop: numFrames }, width - GUTTER, draw);
  label(pen, "everything", GUTTER - 6, height / 2, { align: "right" });
  inAll(segments, (own, x, size) => box(pen, x, 3, size + 1, height - 6, colours.get(nameOf(own))));
  Object.assign(pen, { strokeStyle: INK, lineWidth: 2 });
  inAll([view], (own, x, size) => pen.strokeRect(x, 1, size - 1, height - 2));
}

function listenToTimeline() {
  const canvas = $("timeline");
  let drag = null;
  canvas.addEventListener(
    "wheel",
    (event) => {
      event.preventDefault();
      pan(event.deltaX * framesPerPixel());
      zoom(Math.exp(clamp(event.deltaY, -100, 100) / 300), frameAt(event.offsetX));
    },
    { passive: false },
  );
  canvas.onpointerdown = (event) => {
    if (event.offsetX < GUTTER) return;
    canvas.setPointerCapture(event.pointerId);
    const selects = event.shiftKey || event.offsetY >= bandsTop();
    drag = { x: event.offsetX, frame: frameAt(event.offsetX), selects, hasMoved: false };
  };
  canvas.onpointermove = (event) => {
    if (!drag || !(drag.hasMoved ||= Math.abs(event.offsetX - drag.x) > DRAG)) return;
    const frame = frameAt(event.offsetX);
    if (!drag.selects) return pan(drag.frame - frame);
    const { start, stop } = recordingAt(drag.frame);
    const ends = [drag.frame, frame].map((end) => clamp(Math.round(end), start, stop));
    if (ends[0] !== ends[1]) select({ start: Math.min(...ends), stop: Math.max(...ends) });
  };
  canvas.onpointerup = (event) => {
    if (drag && !drag.hasMoved) {
      const band = bands()[Math.floor((event.offsetY - bandsTop()) / BAND)] ?? bands()[0];
      select(stretchAt(band.stretches, drag.frame) ?? stretchAt(segments, drag.frame) ?? null);
    }
    drag = null;
  };
  $("overview").onpointerdown = $("overview").onpointermove = (event) => {
    const frame = ((event.offsetX - GUTTER) / ($("overview").clientWidth - GUTTER)) * numFrames;
    if (event.buttons) pan(frame - (view.start + view.stop) / 2);
  };
}
