// The user's corrections. Classes are merged by having one name. Marks never overlap.

const EXAMPLES = 5; // typical segments of each class that are saved, so that a refit knows it again
const UNDO_STEPS = 100;
const storageKey = `pyro_rffhsmm ${fit.key}`;
const asFitted = {
  names: Object.fromEntries(fit.classes.map((own) => [own.label, own.name])),
  marks: fit.marks,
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
  const given = fit.marks.filter((own) => own.name === part.name).length;
  const free = part.typical.map((index) => segments[index]).filter((own) => !isMarked(own));
  const chosen = free.slice(0, Math.max(0, EXAMPLES - given));
  return chosen.map((own) => ({ start: own.start, stop: own.stop, name: nameOf(own) }));
}

/** The marks and the examples, as rows of the file. */
function corrections() {
  const marks = edits.marks.map((own) => ({ ...own, source: "mark" }));
  const examples = fit.classes.flatMap(examplesOf).map((own) => ({ ...own, source: "example" }));
  return [...marks, ...examples].sort((a, b) => a.start - b.start);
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

function save() {
  const rows = corrections();
  const href = URL.createObjectURL(new Blob([asCsv(rows)], { type: "text/csv" }));
  element("a", { href, download: "corrections.csv" }).click();
  atRisk = false;
  const classes = `--classes ${new Set(rows.map((own) => own.name)).size}`;
  const duration = fit.duration ? ` --mean-duration ${fit.duration}` : "";
  say(
    "Saved corrections.csv, with your marks and typical examples of each class. To learn from it, " +
      `fit again with\n--known-file corrections.csv ${classes}${duration}`,
  );
}
