// The user's corrections. Classes are merged by having one name. Marks never overlap.

const EXAMPLES = 5; // typical segments of each class that are saved, so that a refit knows it again
const UNDO_STEPS = 100;
const storageKey = `pyro_rffhsmm ${fit.key}`;
const asFitted = {
  names: Object.fromEntries(fit.classes.map((own) => [own.label, own.name])),
  marks: givenMarks,
};
const earlierEdits = [];
let edits = storedEdits();
let atRisk = false; // whether there are edits that neither the browser nor a file holds

function storedEdits() {
  try {
    return JSON.parse(localStorage.getItem(storageKey)) ?? asFitted;
  } catch {
    return asFitted;
  }
}

function setEdits(next) {
  edits = next;
  try {
    localStorage.setItem(storageKey, JSON.stringify(edits));
  } catch {
    atRisk = true;
    say("This browser will not keep your edits. Save the corrections before you leave the page.");
  }
  showEdits();
}

function edit(changes) {
  earlierEdits.push(edits);
  if (earlierEdits.length > UNDO_STEPS) earlierEdits.shift();
  setEdits({ ...edits, ...changes });
}

/** After a reload, the step before the kept edits is the fit itself. */
const undo = () => setEdits(earlierEdits.pop() ?? asFitted);

const nameOf = (segment) => edits.names[segment.label];
const allNames = () => [
  ...new Set([...Object.values(edits.names), ...edits.marks.map((own) => own.name)]),
];

function rename(from, to) {
  const renamed = (name) => (name === from ? to : name);
  edit({
    names: Object.fromEntries(Object.entries(edits.names).map(([c, name]) => [c, renamed(name)])),
    marks: edits.marks.map((own) => ({ ...own, name: renamed(own.name) })),
  });
}

/** It replaces what it covers of other marks. Without a name, it only clears those. */
function mark({ start, stop }, name) {
  const kept = edits.marks.flatMap((own) => [
    { ...own, stop: Math.min(own.stop, start) },
    { ...own, start: Math.max(own.start, stop) },
  ]);
  if (name) kept.push({ start, stop, name });
  edit({ marks: kept.filter((own) => own.stop > own.start).sort((a, b) => a.start - b.start) });
}

/** Those that a class still needs. */
function examplesOf(part) {
  const given = givenMarks.filter((own) => own.name === part.name).length;
  const free = part.typical.map((index) => segments[index]).filter((own) => !isMarked(own));
  const chosen = free.slice(0, Math.max(0, EXAMPLES - given));
  return chosen.map((own) => ({ start: own.start, stop: own.stop, name: nameOf(own) }));
}

/** What the marks leave of a segment. */
function unmarkedParts(segment) {
  const parts = [];
  let { start } = segment;
  for (let n = firstAfter(edits.marks, start); edits.marks[n]?.start < segment.stop; n++) {
    parts.push({ start, stop: edits.marks[n].start });
    start = edits.marks[n].stop;
  }
  parts.push({ start, stop: segment.stop });
  return parts
    .filter((own) => own.stop > own.start)
    .map((own) => ({ ...own, name: nameOf(segment) }));
}

function asCsv(rows) {
  // A spreadsheet would run a name that starts like a formula; the reader takes the ' off again.
  const cell = (text) => `"${text.replace(/^(?='*[=+\-@\t\r])/, "'").replaceAll('"', '""')}"`;
  const lines = rows.map(({ start, stop, name, source }) => {
    const own = recordingAt(start);
    return [cell(own.name), start - own.start, stop - own.start, cell(name), source].join(",");
  });
  return ["\ufeffrecording,start_frame,stop_frame,name,source", ...lines, ""].join("\n");
}

/** The marks and these other stretches, as a file. Returns the options that fit with it. */
function save(download, others, source) {
  const rows = [
    ...edits.marks.map((own) => ({ ...own, source: "mark" })),
    ...others.map((own) => ({ ...own, source })),
  ].sort((a, b) => a.start - b.start);
  const href = URL.createObjectURL(new Blob([asCsv(rows)], { type: "text/csv" }));
  element("a", { href, download }).click();
  atRisk = false;
  const duration = fit.duration ? ` --mean-duration ${fit.duration}` : "";
  return `--known-file ${download} --classes ${new Set(rows.map((own) => own.name)).size}${duration}`;
}

function saveCorrections() {
  const options = save("corrections.csv", fit.classes.flatMap(examplesOf), "example");
  say(
    `Saved your marks, and typical examples of each class. To learn from them, fit again with\n${options}`,
  );
}

function saveEverything() {
  const options = save("all_intervals.csv", segments.flatMap(unmarkedParts), "segment");
  say(
    `Saved your marks, and all other segments. For tables and a model of just these labels, fit again with\n${options}`,
  );
}
