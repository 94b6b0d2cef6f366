// The selection, and what the buttons and keys do.

const FIRST_SEGMENTS = 40; // in view when the page opens
const CONTEXT = 5; // typical segments on each side of one that is gone to
const visited = new Set(); // by "Next doubtful"
const usualFrames = median(segments.map((own) => own.stop - own.start));

function say(text) {
  Object.assign($("message"), { textContent: text, hidden: !text });
}

function describe(stretch) {
  const facts = [];
  if (stretch.label !== undefined) {
    facts.push(nameOf(stretch));
    if (stretch.margin < fit.close && isInDoubt(stretch))
      facts.push(`could be ${edits.names[stretch.rival]}`);
    if (slowOnes.has(stretch)) facts.push("slow");
    if (unusualOnes.has(stretch)) facts.push("unusual");
  }
  const marked = stretchAt(edits.marks, stretch.start);
  if (marked?.stop >= stretch.stop) facts.push(`marked as ${marked.name}`);
  return [placeOf(stretch), ...facts].join(" · ");
}

function showSelection() {
  $("selection").textContent = selection ? describe(selection) : "Nothing is selected.";
  $("mark").disabled = !selection;
  $("unmark").disabled = !selection || !isMarked(selection);
  redraw();
}

function select(stretch) {
  selection = stretch;
  if (stretch) playhead = stretch.start;
  if (stretch?.label !== undefined && nameOf(stretch) !== chosenName) choose(nameOf(stretch));
  $("recording").selectedIndex = recordings.indexOf(recordingInHand());
  followWithVideo(true);
  showSelection();
}

function goTo(segment) {
  setView(segment.start - CONTEXT * usualFrames, segment.stop + CONTEXT * usualFrames);
  select(segment);
}

function nextDoubtful() {
  const found = byDoubt.find((own) => !visited.has(own) && isInDoubt(own));
  say(
    found ? "" : "No doubtful segment is left. Next time it starts again from the most doubtful.",
  );
  if (!found) return visited.clear();
  visited.add(found);
  goTo(found);
}

function markSelection() {
  const name = $("mark-name").value.trim() || chosenName;
  $("mark-name").value = "";
  $("mark-name").blur();
  if (selection) mark(selection, name);
}

function renameChosen(name) {
  const old = chosenName;
  if (!name || name === old) return showClasses();
  say(allNames().includes(name) ? `Merged ${old} into ${name}.` : "");
  chosenName = name;
  rename(old, name);
}

function showEdits() {
  assignColours();
  showClasses();
  showTables();
  showSelection();
  $("names").replaceChildren(...allNames().map((name) => new Option(name)));
  $("undo").disabled = edits === asFitted;
  $("undo").textContent = earlierEdits.length || edits === asFitted ? "Undo" : "Undo all";
}

const KEYS = {
  n: nextDoubtful,
  " ": () => setPlaying(!isPlaying),
  "+": () => zoom(0.5),
  "=": () => zoom(0.5),
  "-": () => zoom(2),
  ArrowLeft: () => pan((view.start - view.stop) / 4),
  ArrowRight: () => pan((view.stop - view.start) / 4),
};

function listen() {
  listenToTimeline();
  listenToPlayer();
  for (const own of recordings) $("recording").add(new Option(own.name));
  $("recording").onchange = (event) => {
    const own = recordings[event.target.selectedIndex];
    playhead = own.start;
    setView(own.start, own.stop);
    select(null);
  };
  $("zoom-in").onclick = KEYS["+"];
  $("zoom-out").onclick = KEYS["-"];
  $("zoom-all").onclick = () => setView(0, numFrames);
  $("next-doubtful").onclick = nextDoubtful;
  $("undo").onclick = undo;
  $("save").onclick = saveCorrections;
  $("save-all").onclick = saveEverything;
  $("mark").onclick = markSelection;
  $("mark-name").onkeydown = (event) => {
    if (event.key === "Enter" && !event.isComposing) markSelection();
  };
  $("unmark").onclick = () => mark(selection, null);
  $("class-name").onchange = (event) => renameChosen(event.target.value.trim());
  $("merge").onchange = (event) => renameChosen(event.target.value);
  // A control lets go of the keys once it has been used, or the space bar would use it again.
  addEventListener(
    "click",
    (event) => event.detail && event.target.closest("button, summary")?.blur(),
  );
  addEventListener(
    "change",
    (event) => event.target.matches("select, #class-name") && event.target.blur(),
  );
  addEventListener("keydown", (event) => {
    const isTaken = event.target.matches(
      event.key === " " ? "input, select, button, summary" : "input, select",
    );
    if (isTaken || event.ctrlKey || event.metaKey || event.altKey || !KEYS[event.key]) return;
    event.preventDefault();
    KEYS[event.key]();
  });
  addEventListener("resize", () => (showClasses(), redraw()));
  addEventListener("beforeunload", (event) => atRisk && event.preventDefault());
  addEventListener("storage", (event) => {
    // from the same report in another tab
    if (event.key !== storageKey) return;
    edits = storedEdits();
    showEdits();
  });
}

listen();
showEdits();
setView(0, Math.min(recordings[0].stop, FIRST_SEGMENTS * usualFrames));
