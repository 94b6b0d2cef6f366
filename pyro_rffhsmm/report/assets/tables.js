// Each recording's classes, and the transitions, under the present names.

const MOST_ROWS = 200; // the CSV files hold them all

/** Numbers by row and by class, shaded by their share of the row. */
function shadedTable(titles, rows, names, text) {
  const cells = (row) => {
    const total = row.reduce((sum, value) => sum + value);
    return row.map((value) => {
      const style = `background:rgb(27 95 193 / ${value && (0.7 * value) / total})`;
      return element("td", { style }, value ? text(value, total) : "");
    });
  };
  return element(
    "table",
    {},
    element("tr", {}, element("th"), ...names.map((name) => element("th", {}, name, swatch(name)))),
    ...rows.map((row, n) => element("tr", {}, element("th", {}, ...titles[n]), ...cells(row))),
  );
}

function showTables() {
  const names = [...new Set(Object.values(edits.names))];
  const column = new Map(names.map((name, n) => [name, n]));
  const [usage, moves] = [recordings, names].map((rows) => rows.map(() => names.map(() => 0)));
  segments.forEach((own, n) => {
    usage[firstAfter(recordings, own.start)][column.get(nameOf(own))] += own.stop - own.start;
    if (own.follows) moves[column.get(nameOf(segments[n - 1]))][column.get(nameOf(own))] += 1;
  });
  const share = (value, total) => percent(value / total);
  $("usage").replaceChildren(
    shadedTable(
      recordings.map((own) => [own.name]),
      usage.slice(0, MOST_ROWS),
      names,
      share,
    ),
    recordings.length > MOST_ROWS ? `The first ${MOST_ROWS} recordings.` : "",
  );
  const sources = names.map((name) => [`after ${name}`, swatch(name)]);
  $("transitions").replaceChildren(shadedTable(sources, moves, names, String));
}
