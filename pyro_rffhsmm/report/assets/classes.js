// The list of classes, and the pictures of the chosen one. A merged class has several fitted parts.

const PER_ROW = 6; // small pictures of segments
const LEAST_SPAN = 0.25; // of a channel's range, in such a picture; or stillness would look like movement
let chosenName = null;

const partsOf = (name) => fit.classes.filter((own) => nameOf(own) === name);
const partOf = (segment) => fit.classes.find((own) => own.label === segment.label);
const isMarked = ({ start, stop }) => overlaps(edits.marks, start, stop);
const isInDoubt = (own) => edits.names[own.rival] !== nameOf(own) && !isMarked(own);

/** For each name, its segments. */
function members() {
  const found = new Map(allNames().map((name) => [name, []]));
  for (const own of segments) found.get(nameOf(own)).push(own);
  return found;
}

const totalLength = (stretches) => stretches.reduce((sum, own) => sum + lengthOf(own), 0);
const wholeLength = totalLength(segments);

function choose(name) {
  chosenName = name;
  showClasses();
  redraw();
}

function showClasses() {
  const all = members();
  if (!all.has(chosenName)) chosenName = allNames()[0];
  // The buttons stay, or a click that also ends a renaming would be lost.
  const list = $("class-list");
  while (list.children.length > all.size) list.lastChild.remove();
  [...all].forEach(([name, own], n) => {
    const button = list.children[n] ?? list.appendChild(element("button"));
    Object.assign(button, { ariaPressed: name === chosenName, onclick: () => choose(name) });
    const facts = `${own.length}× · ${percent(totalLength(own) / wholeLength)}`;
    button.replaceChildren(
      swatch(name),
      element("span", { className: "name" }, name),
      element("span", { className: "hint" }, facts),
    );
  });
  $("class-name").value = chosenName;
  const others = allNames().filter((name) => name !== chosenName);
  $("merge").replaceChildren(
    new Option("Merge into…", ""),
    ...others.map((name) => new Option(name, name)),
  );
  showClass(all.get(chosenName), partsOf(chosenName));
}

function showClass(own, parts) {
  $("class-body").replaceChildren();
  if (!own.length) {
    $("class-facts").textContent =
      "Only in your marks so far. Save and fit again to find more of it.";
    return;
  }
  const lengths = own.map(lengthOf);
  const typical = median(lengths);
  $("class-facts").textContent =
    `Typically ${rounded(typical)} ${unit}.` +
    (parts.some((part) => part.background) ? " Idle time, or movement that does not recur." : "") +
    (signals.shown < signals.total
      ? ` The page shows ${signals.shown} of ${signals.total} channels.`
      : "");
  // The parts take turns, so that each is seen.
  const listed = (key) =>
    Array.from({ length: PER_ROW }, (_, n) => parts.map((part) => segments[part[key][n]]))
      .flat()
      .filter(Boolean);
  const count = (key) => parts.reduce((sum, part) => sum + part[key].length, 0);
  const duration = (segment) => `${rounded(lengthOf(segment))} ${unit}`;
  const typicalOnes = listed("typical").slice(0, Math.min(PER_ROW, Math.ceil(own.length / 2)));
  const doubtful = byDoubt.filter(
    (segment) =>
      nameOf(segment) === chosenName && isInDoubt(segment) && !typicalOnes.includes(segment),
  );
  const rival = (segment) =>
    `${segment.margin < fit.close ? "could be" : "next best:"} ${edits.names[segment.rival]}`;
  const pace = (segment) =>
    `${duration(segment)}, ${rounded(lengthOf(segment) / typical, 2)}× the usual`;
  const rows = [
    [
      "Typical",
      "stretched to one length, over the class's mean; click to play",
      typicalOnes,
      duration,
    ],
    ["Most doubtful", "with the class that fits next best", doubtful, rival],
    ["Slow", `${count("slow")} in all`, listed("slow"), pace],
    ["Unusual", `${count("unusual")} that the class fits badly`, listed("unusual"), placeOf],
  ].map(([title, hint, shown, caption]) => ({
    title,
    hint,
    caption,
    shown: shown.slice(0, PER_ROW),
  }));

  const isFlat = parts.every((part) => part.flat);
  const strips = stripsFor(
    parts[0].channels,
    rows.flatMap((row) => row.shown),
  );
  if (isFlat) addCharts("its segments share no shape, so this is what sets it apart", parts, own);
  for (const row of rows) if (row.shown.length) addRow(row, strips);
  if (!isFlat) addCharts("in colour, beside the other classes in grey", parts, own);
}

const heading = (title, hint) => element("h3", {}, `${title} `, element("span", {}, hint));

/** For each channel, how high a level is drawn: on one scale, which these segments fill. */
function stripsFor(channels, shown) {
  return channels.map((channel, row) => {
    const levels = shown.flatMap(({ start, stop }) =>
      trace(channel, start, stop, 0, 100, (share) => share),
    );
    const seen = levels.map(([, share]) => share).filter(Number.isFinite);
    const middle = (Math.min(...seen) + Math.max(...seen)) / 2;
    const span = Math.max(Math.max(...seen) - Math.min(...seen), LEAST_SPAN);
    return {
      channel,
      height: (share) => (row + 0.5 - (0.92 * (share - middle)) / span) / channels.length,
    };
  });
}

function addRow({ title, hint, shown, caption }, strips) {
  const names = element("canvas");
  const row = element("div", { className: "segments" }, names);
  $("class-body").append(heading(title, hint), row);
  const { pen, width, height } = surface(names);
  strips.forEach(({ channel }, n) => {
    label(pen, signals.names[channel], width, ((n + 0.5) * height) / strips.length, {
      align: "right",
      room: width,
    });
  });
  for (const segment of shown) {
    const canvas = element("canvas");
    const onclick = () => (goTo(segment), setPlaying(true));
    row.append(element("button", { title: placeOf(segment), onclick }, canvas, caption(segment)));
    drawSegment(canvas, segment, strips);
  }
}

function drawSegment(canvas, segment, strips) {
  const { pen, width, height } = surface(canvas);
  for (const strip of strips) {
    const { channel } = strip;
    const y = (share) => height * strip.height(share);
    const [low, span] = [signals.low[channel], signals.high[channel] - signals.low[channel] || 1];
    const course = partOf(segment).course[channel];
    const mean = course.map((value, n) => [
      ((n + 0.5) / course.length) * width,
      y((value - low) / span),
    ]);
    line(pen, mean, colours.get(chosenName) + "90", 4);
    line(pen, trace(channel, segment.start, segment.stop, 0, width, y), INK);
  }
}
