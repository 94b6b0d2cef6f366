// Plays the selection over and over: as a figure of the tracked points, and in the user's video.

const TRAIL = 8; // frames behind each point
const DRIFT = 0.15; // seconds by which the video may be off before it is put right
const { figure } = signals;
const videos = new Map(); // by recording: the address of its file, and its offset
let playhead = 0; // a frame, with its fraction
let isPlaying = false;
let lastTick = 0;

const rateOf = (recording) => recording.fps || $("fps").valueAsNumber || 1;

function setPlaying(on) {
  const starts = on && !isPlaying;
  isPlaying = on;
  $("play").textContent = on ? "Pause" : "Play";
  if (starts) {
    lastTick = performance.now();
    requestAnimationFrame(tick);
  }
  followWithVideo();
  redraw();
}

function tick() {
  if (!isPlaying) return;
  const { start, stop } = selection ?? view;
  const seconds = (performance.now() - lastTick) / 1000;
  lastTick = performance.now();
  // While the video seeks, everything waits for it.
  if (!$("video").seeking) playhead += seconds * rateOf(recordingAt(playhead)) * $("speed").value;
  const restarts = playhead < start || playhead >= stop;
  if (restarts) playhead = start;
  followWithVideo(restarts);
  redraw();
  requestAnimationFrame(tick);
}

function followWithVideo(exactly = !isPlaying) {
  const [video, recording] = [$("video"), recordingAt(playhead)];
  const own = videos.get(recording);
  video.hidden = !own;
  if (!own) return video.pause();
  if (video.src !== own.address) [video.src, $("video-offset").value] = [own.address, own.offset];
  const time = own.offset + (playhead - recording.start) / rateOf(recording);
  const isInside = time >= 0 && time < video.duration;
  if (isInside && (exactly || Math.abs(video.currentTime - time) > DRIFT)) video.currentTime = time;
  video.playbackRate = +$("speed").value;
  if (!(isPlaying && isInside)) video.pause();
  else if (video.paused) video.play().catch(() => {}); // a pause may overtake it
}

/** Each way to look at the points: the axis across, the axis upwards, and that one's direction. */
function figureViews() {
  const pairs =
    figure.points[0].length === 2
      ? [[0, 1]]
      : [
          [0, 1],
          [0, 2],
          [2, 1],
          [1, 2],
        ];
  const area = (axes) =>
    axes.map(extent).reduce((product, [low, high]) => product * (high - low), 1);
  return pairs
    .sort((a, b) => area(b) - area(a))
    .flatMap((axes) => (figure.pixels ? [-1, 1] : [1, -1]).map((sign) => ({ axes, sign })));
}

function extent(axis) {
  const ends = figure.points.flatMap((own) => [inUnits(own[axis], 0), inUnits(own[axis], 1)]);
  return [Math.min(...ends), Math.max(...ends)];
}

const views = figure ? figureViews() : [];

function drawFigure() {
  if (!figure) return;
  const { pen, width, height } = surface($("figure"));
  const { axes, sign } = views[$("axes").selectedIndex];
  const [[left, right], [bottom, top]] = axes.map(extent);
  const scale = Math.min((width - 30) / (right - left), (height - 30) / (top - bottom));
  const at = (point, frame) => {
    const [x, y] = axes.map((axis) => inUnits(point[axis], level(point[axis], frame)));
    return [
      width / 2 + scale * (x - (left + right) / 2),
      height / 2 - sign * scale * (y - (bottom + top) / 2),
    ];
  };
  const frame = Math.floor(playhead);
  const first = Math.max(frame - TRAIL, recordingAt(frame).start);
  const segment = stretchAt(segments, frame);
  const colour = segment ? colours.get(nameOf(segment)) : GREY;
  for (const point of figure.points) {
    line(
      pen,
      Array.from({ length: frame - first + 1 }, (_, n) => at(point, first + n)),
      colour + "70",
      1.5,
    );
  }
  for (const pair of figure.bones)
    line(
      pen,
      pair.map((n) => at(figure.points[n], frame)),
      GREY,
      1.5,
    );
  figure.points.forEach((point, n) => {
    const [x, y] = at(point, frame);
    dot(pen, x, y, figure.points.length > 25 ? 2 : 4, colour);
    if (figure.points.length <= 8)
      label(pen, figure.names[n], clamp(x, 36, width - 36), y - 10, { align: "center", room: 70 });
  });
  if (segment) label(pen, nameOf(segment), 6, 10, { colour: INK, room: width - 12 });
}

function listenToPlayer() {
  $("figure").hidden = $("view").hidden = !figure;
  $("rate").hidden = isTimed;
  for (const { axes, sign } of views) {
    $("axes").add(
      new Option(`${"xyz"[axes[0]]} across, ${"xyz"[axes[1]]} ${sign > 0 ? "up" : "down"}`),
    );
  }
  $("axes").onchange = redraw;
  $("play").onclick = () => setPlaying(!isPlaying);
  $("video").onloadedmetadata = () => followWithVideo(true);
  $("video").onerror = () => say("This browser cannot play that file. Convert it to MP4 or WebM.");
  $("video-file").onchange = (event) => {
    const [recording, [file]] = [recordingInHand(), event.target.files];
    if (!file) return;
    videos.set(recording, {
      address: URL.createObjectURL(file),
      offset: $("video-offset").valueAsNumber || 0,
    });
    event.target.value = "";
    if (recordingAt(playhead) !== recording) playhead = recording.start;
    say(`${file.name} now plays with ${recording.name}.`);
    followWithVideo();
    redraw();
  };
  $("video-offset").oninput = (event) => {
    const own = videos.get(recordingAt(playhead));
    if (own) own.offset = event.target.valueAsNumber || 0;
    followWithVideo(true);
  };
}
