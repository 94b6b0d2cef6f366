// What sets a class apart other than its shape: level, energy, rhythm and pace.

const BINS = 30; // of durations, at most

function addCharts(hint, parts, own) {
  const row = element("div", { className: "charts" });
  $("class-body").append(heading("Level, energy, rhythm and pace", hint), row);
  const chart = (caption) => {
    const canvas = element("canvas");
    row.append(element("figure", {}, element("figcaption", {}, caption), canvas));
    return surface(canvas);
  };
  const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;
  drawByChannel(chart("Level, in standard deviations"), parts, (part) => part.course.map(mean));
  drawByChannel(chart("Energy: movement within a segment"), parts, (part) => part.energy);
  drawSpectra(chart(`Rhythm: power in dB, by ${isTimed ? "Hz" : "cycles a frame"}`), parts);
  drawDurations(chart(`Pace: segments by ${isTimed ? "seconds" : "frames"}; slow in red`), own);
}

/** Draws the ticks below a chart, and returns where a value lies. */
function horizontalScale({ pen, width, height }, left, low, high) {
  high = high > low ? high : low + 1;
  const x = (value) => left + ((value - low) / (high - low)) * (width - left - 12);
  const step = roundStep(high - low, 4);
  for (let n = Math.ceil(low / step); n * step <= high; n++) {
    box(pen, x(n * step), 0, 1, height - AXIS, "#eaeef2");
    label(pen, rounded(n * step), x(n * step), height - AXIS / 2, { align: "center" });
  }
  return x;
}

/** The other classes first, so that these are drawn over them. */
const othersThen = (parts) => [...fit.classes.filter((own) => !parts.includes(own)), ...parts];

function drawByChannel(chart, parts, valuesOf) {
  const all = fit.classes.flatMap(valuesOf);
  const x = horizontalScale(chart, 84, Math.min(0, ...all), Math.max(...all));
  const y = (channel) => ((channel + 0.5) * (chart.height - AXIS)) / signals.shown;
  signals.names
    .slice(0, signals.shown)
    .forEach((name, n) => label(chart.pen, name, 76, y(n), { align: "right", room: 76 }));
  for (const part of othersThen(parts)) {
    const [radius, colour] = parts.includes(part) ? [4, colours.get(chosenName)] : [2, PALE];
    valuesOf(part).forEach((value, channel) =>
      dot(chart.pen, x(value), y(channel), radius, colour),
    );
  }
}

function drawSpectra(chart, parts) {
  const highest = median(recordings.map(perUnit)) / 2;
  const x = horizontalScale(chart, 28, 0, highest);
  const all = fit.classes.flatMap((own) => own.decibels);
  const [low, high] = [Math.min(...all) - 1, Math.max(...all) + 2];
  const y = (value) => ((high - value) / (high - low)) * (chart.height - AXIS);
  const step = roundStep(high - low, 5);
  for (let n = Math.ceil(low / step); n * step < high - 1; n++) {
    label(chart.pen, rounded(n * step), 24, y(n * step), { align: "right" });
  }
  for (const part of othersThen(parts)) {
    const points = part.decibels.map((value, n, own) => [
      x(((n + 1) / own.length) * highest),
      y(value),
    ]);
    line(chart.pen, points, ...(parts.includes(part) ? [colours.get(chosenName), 2.5] : [PALE, 1]));
  }
}

function drawDurations(chart, own) {
  const longest = own.reduce((most, segment) => Math.max(most, lengthOf(segment)), 0);
  const block = fit.block / median(recordings.map(perUnit)); // of which every bin holds as many
  const step = block * Math.ceil(longest / BINS / block);
  const binOf = (length) => Math.floor((length + block / 2) / step);
  const bins = Array.from({ length: binOf(longest) + 1 }, () => []);
  for (const segment of own) bins[binOf(lengthOf(segment))].push(segment);
  const x = horizontalScale(chart, 8, 0, bins.length * step);
  const [most, bottom] = [Math.max(...bins.map((bin) => bin.length)), chart.height - AXIS];
  bins.forEach((bin, n) => {
    const size = bin.length && Math.max(2, (bin.length / most) * (bottom - 14));
    const [left, right] = [n, n + 1].map((edge) => x(edge * step - block / 2));
    const colour = bin.some((segment) => slowOnes.has(segment)) ? ALERT : colours.get(chosenName);
    box(chart.pen, left, bottom - size, right - left - 1, size, colour);
    if (bin.length === most)
      label(chart.pen, String(most), (left + right) / 2, 7, { align: "center" });
  });
}
