// The fit, as contents.py wrote it. Frames count through all the recordings, end to end.

const $ = (id) => document.getElementById(id);
const fit = JSON.parse($("contents").textContent);
const { recordings, signals } = fit;
const numFrames = recordings.at(-1).stop;
const segments = rowsOf(fit.segments);
const givenMarks = rowsOf(fit.marks);
const byDoubt = segments.filter((own) => own.rival >= 0).sort((a, b) => a.margin - b.margin);

const codes = (() => {
  const text = atob(signals.content);
  const bytes = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
  return signals.bytes === 1 ? bytes : new Uint16Array(bytes.buffer);
})();
const codesPerChannel = codes.length / signals.names.length;
const topCode = 256 ** signals.bytes - 1;

/** A table of stretches comes column by column. */
function rowsOf(table) {
  const columns = Object.entries(table);
  return table.start.map((_, n) => Object.fromEntries(columns.map(([key, own]) => [key, own[n]])));
}

/** A channel's value at a frame, from 0 to 1 over its range; NaN if it is missing. */
function level(channel, frame) {
  const code = codes[channel * codesPerChannel + Math.floor(frame / signals.stride)];
  return code ? (code - 1) / (topCode - 1) : NaN;
}

/** Such a level in the recording's own units. */
function inUnits(channel, share) {
  const standard = signals.low[channel] + share * (signals.high[channel] - signals.low[channel]);
  return signals.centre[channel] + standard * signals.scale[channel];
}

/** Of stretches in order, the index of the first that stops after this frame. */
function firstAfter(stretches, frame) {
  let [low, high] = [0, stretches.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (stretches[middle].stop > frame) high = middle;
    else low = middle + 1;
  }
  return low;
}

function stretchAt(stretches, frame) {
  const found = stretches[firstAfter(stretches, frame)];
  return found?.start <= frame ? found : undefined;
}

function overlaps(stretches, start, stop) {
  return stretches[firstAfter(stretches, start)]?.start < stop;
}

const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const recordingAt = (frame) => stretchAt(recordings, clamp(frame, 0, numFrames - 1));
const isTimed = recordings.every((own) => own.fps);
const unit = isTimed ? "s" : "frames";
const perUnit = (recording) => (isTimed ? recording.fps : 1);
const lengthOf = (own) => (own.stop - own.start) / perUnit(recordingAt(own.start));
const rounded = (value, digits = 3) => String(+value.toPrecision(digits));
const percent = (share) => `${(100 * share).toFixed(share < 0.01 ? 1 : 0)}%`;

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(values.length - 1) >> 1] + sorted[values.length >> 1]) / 2;
}

/** As in "take1.csv, 3.2–4.1 s". */
function placeOf({ start, stop }) {
  const recording = recordingAt(start);
  const time = (frame) => +((frame - recording.start) / perUnit(recording)).toFixed(2);
  return `${recording.name}, ${time(start)}–${time(stop)} ${unit}`;
}
