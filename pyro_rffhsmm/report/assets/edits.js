// The user's corrections. Classes are merged by having one name. Marks never overlap.

const EXAMPLES = 5; // typical segments of each template that are saved, so that a refit knows it again
const UNDO_STEPS = 100;
const storageKey = `pyro_rffhsmm ${fit.key}`;
const asFitted = {
  names: Object.fromEntries(fit.classes.map((own) => [own.label, own.name])),
  marks: givenMarks,
};
const earlierEdits = [];
let edits = storedEdits();
let atRisk = false; // whether there are edits that neither the browser nor a file holds

/** The newer of two copies: Chromium at times gives a local file a storage that keeps nothing. */
function storedEdits() {
  const copies = [history.state?.[storageKey]];
  try {
    copies.push(JSON.parse(localStorage.getItem(storageKey)));
  } catch {
    // The browser allows no storage.
  }
  return copies.filter(Boolean).sort((a, b) => b.time - a.time)[0]?.edits ?? asFitted;
}

function setEdits(next) {
  edits = next;
  const copy = { time: Date.now(), edits };
  try {
    localStorage.setItem(storageKey, JSON.stringify(copy));
    history.replaceState({ [storageKey]: copy }, "");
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
function undo() {
  if (!earlierEdits.length && !confirm("Drop all your names and marks?")) return;
  say("");
  setEdits(earlierEdits.pop() ?? asFitted);
}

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

/** Those that each template still needs. None is one that the user has unmarked. */
function examples() {
  const counts = new Map();
  const count = (template) => counts.set(template, (counts.get(template) ?? 0) + 1).get(template);
  for (const own of givenMarks) count(middleOf(own)?.template);
  const typical = fit.classes.flatMap((own) => own.typical.map((index) => segments[index]));
  return typical
    .filter((own) => !isMarked(own) && !overlaps(givenMarks, own.start, own.stop))
    .filter((own) => count(own.template) <= EXAMPLES)
    .map((own) => ({ ...own, name: nameOf(own) }));
}

const middleOf = ({ start, stop }) => stretchAt(segments, (start + stop - 1) / 2);

/** Merged classes keep their templates in a refit. A mark teaches the one that it is most like. */
function templateOf(own) {
  const segment = middleOf(own);
  if (segment && nameOf(segment) === own.name) return segment.template;
  const parts = partsOf(own.name);
  return (parts.find((part) => part.label === segment?.rival) ?? parts[0])?.template ?? "";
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
  const lines = rows.map((row) => {
    const own = recordingAt(row.start);
    const frames = [row.start - own.start, row.stop - own.start];
    return [cell(own.name), ...frames, cell(row.name), templateOf(row), row.source].join(",");
  });
  return ["\ufeffrecording,start_frame,stop_frame,name,template,source", ...lines, ""].join("\n");
}

/** The marks and these other stretches, in order. */
function withMarks(others, source) {
  return [
    ...edits.marks.map((own) => ({ ...own, source: "mark" })),
    ...others.map((own) => ({ ...own, source })),
  ].sort((a, b) => a.start - b.start);
}

const corrections = () => withMarks(examples(), "example");

function save(download, rows, what) {
  const href = URL.createObjectURL(new Blob([asCsv(rows)], { type: "text/csv" }));
  element("a", { href, download }).click();
  atRisk = false;
  const duration = fit.duration ? ` --mean-duration ${fit.duration}` : "";
  const size = new Set(rows.map((own) => own.name)).size;
  say(
    `${what} Check the file's name, as your browser may have numbered it, and fit again with\n` +
      `--known-file ${download} --classes ${size}${duration}`,
  );
}

function saveCorrections() {
  save("corrections.csv", corrections(), "Saved your marks, and typical examples of each class.");
}

function saveEverything() {
  const rows = withMarks(segments.flatMap(unmarkedParts), "segment");
  save("all_intervals.csv", rows, "Saved your marks, and all other segments.");
}
