// Draws the data of replay.py. Names and messages reach the page only as text.

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("replay-data").textContent);
const { frames, timelines, names, radii, dimensions } = data;
const start = frames[0].time;
const end = frames[frames.length - 1].time;

const COLOURS = {
  robot: "#1f6fb2", fault: "#d32f2f", letGo: "#9aa5b1", slot: "#6b7683", link: "#c9d0d8",
  ink: "#1c2733", grid: "#eef1f4", wall: "#3d4752", goal: "#1b8a3a", route: "#d99a1c",
  seen: "#e8590c", unmapped: "#c9b79c", person: "#8e44ad",
};
const X = 0, Y = 1, Z = 2;
const MARGIN = 34; // px around the scene, for names and the axes' numbers
const WALLS_SHOWN = 3; // m beyond where the robots went
const TRAIL_SECONDS = 8;
const MOST_NAMED = 30; // robots, above which names are off at first
const NOTABLE_ERROR = 0.05; // m between a robot's estimated and true position

// The run at one time

/** The index of the last of `entries` that is not after `time`, or 0. */
function indexAt(entries, time, timeOf) {
  let low = 0;
  let high = entries.length - 1;
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (timeOf(entries[middle]) <= time) low = middle;
    else high = middle - 1;
  }
  return low;
}

function valueAt(name, time, otherwise = []) {
  const timeline = timelines[name];
  const entry = timeline[indexAt(timeline, time, (each) => each[0])];
  return entry && entry[0] <= Math.max(time, start) ? entry[1] : otherwise;
}

/** A flat list of millimetres, as points in metres. */
function points(flat = [], size = dimensions) {
  const found = [];
  for (let k = 0; k < flat.length; k += size) {
    found.push(flat.slice(k, k + size).map((value) => value / 1000));
  }
  return found;
}

function sceneAt(time) {
  const index = indexAt(frames, time, (frame) => frame.time);
  const frame = frames[index];
  const next = frames[index + 1] ?? frame;
  const share = next.time > frame.time ? (time - frame.time) / (next.time - frame.time) : 0;
  const moving = (key, size) => {
    const from = frame[key] ?? [];
    const to = next[key]?.length === from.length ? next[key] : from;
    return points(from.map((value, k) => value + share * (to[k] - value)), size);
  };
  const troubles = new Map(valueAt("troubles", time));
  for (const robot of valueAt("missing", time)) {
    if (robot < names.length && !troubles.has(robot)) {
      troubles.set(robot, `${names[robot]} is silent or has a sensor fault`);
    }
  }
  const first = indexAt(frames, time - TRAIL_SECONDS, (each) => each.time);
  return {
    phase: frame.phase,
    robots: moving("positions"),
    truths: moving("true_positions"),
    slots: moving("slots"),
    leader: moving("leader"),
    people: moving("people", 2),
    headings: data.hasHeadings ? points(frame.headings, 1).flat() : [],
    past: frames.slice(first, index + 1).map((each) => points(each.positions)),
    troubles,
    letGo: new Set(valueAt("let_go", time)),
    links: valueAt("links", time),
    goal: valueAt("goal", time),
    route: valueAt("route", time),
    seen: valueAt("seen", time),
    unmapped: valueAt("true_obstacles", time),
    walls: valueAt("walls", time, { points: [], fence: [] }),
    command: valueAt("command", time, ""),
  };
}

// What is in view

function boundsOf(places, spare) {
  const low = [Infinity, Infinity, 0]; // the floor is always in view
  const high = [-Infinity, -Infinity, 0];
  for (const place of places) {
    place.forEach((value, axis) => {
      low[axis] = Math.min(low[axis], value - (axis === Z ? 0 : spare));
      high[axis] = Math.max(high[axis], value + spare);
    });
  }
  return { low, high };
}

const valuesOf = (name) => timelines[name].map((entry) => entry[1]);

/** Everywhere that the robots went, and whatever stood near that. */
function boundsOfTheRun() {
  const visited = frames.flatMap((frame) =>
    ["positions", "slots", "leader"].flatMap((key) => points(frame[key])));
  const near = boundsOf(visited, WALLS_SHOWN);
  const scenery = [
    ...valuesOf("walls").flatMap((walls) => walls.points.concat(walls.fence)),
    ...valuesOf("true_obstacles").flat().flatMap((each) => each.points ?? [each.centre]),
    ...valuesOf("goal").filter((goal) => goal.length).map((goal) => goal.slice(0, 2)),
    ...frames.flatMap((frame) => points(frame.people, 2)),
  ].filter((place) => place.every((value, axis) =>
    near.low[axis] <= value && value <= near.high[axis]));
  return boundsOf(visited.concat(scenery), Math.max(...radii) + 0.1);
}

const wholeRun = boundsOfTheRun();

/** A canvas that shows x to the right, and the axis `up` upwards. */
class View {
  constructor(canvas, up, tallest) {
    this.canvas = canvas;
    this.up = up;
    this.tallest = tallest; // as a share of the window's height
    this.pen = canvas.getContext("2d");
  }

  /** Clear the canvas, and fit `bounds` into it with one scale on both axes. */
  begin({ low, high }) {
    const { canvas, up } = this;
    const span = (bounds, axis) => Math.max(bounds.high[axis] - bounds.low[axis], 1);
    this.width = canvas.clientWidth;
    const natural = (this.width * span(wholeRun, up)) / span(wholeRun, X) + MARGIN;
    const most = Math.max(this.tallest * window.innerHeight, 200);
    this.height = Math.round(Math.min(Math.max(natural, most / 2), most));
    const ratio = window.devicePixelRatio;
    canvas.width = this.width * ratio;
    canvas.height = this.height * ratio;
    this.pen.scale(ratio, ratio);
    this.pen.font = "12px system-ui, sans-serif";
    this.scale = Math.min(
      (this.width - 2 * MARGIN) / span({ low, high }, X),
      (this.height - 2 * MARGIN) / span({ low, high }, up));
    this.middle = [(low[X] + high[X]) / 2, (low[up] + high[up]) / 2];
    this.labels = [];
  }

  pixel(point) {
    return [
      this.width / 2 + this.scale * (point[X] - this.middle[0]),
      this.height / 2 - this.scale * ((point[this.up] ?? 0) - this.middle[1]),
    ];
  }

  paint({ fill, stroke, width = 1, dash = [] }) {
    const { pen } = this;
    if (fill) {
      pen.fillStyle = fill;
      pen.fill();
    }
    if (stroke) {
      pen.strokeStyle = stroke;
      pen.lineWidth = width;
      pen.setLineDash(dash);
      pen.stroke();
    }
  }

  line(places, style) {
    this.pen.beginPath();
    for (const place of places) this.pen.lineTo(...this.pixel(place));
    this.paint(style);
  }

  /** A circle whose `radius` is in pixels. */
  circle(place, radius, style) {
    this.pen.beginPath();
    this.pen.arc(...this.pixel(place), radius, 0, 2 * Math.PI);
    this.paint(style);
  }

  squares(places, metres, colour) {
    const side = Math.max(metres * this.scale, 2);
    this.pen.fillStyle = colour;
    for (const place of places) {
      const [x, y] = this.pixel(place);
      this.pen.fillRect(x - side / 2, y - side / 2, side, side);
    }
  }

  /** A stroke from `place` along `heading`, `reach` pixels long. */
  pointer(place, heading, reach, colour) {
    const metres = reach / this.scale;
    const tip = [place[X] + metres * Math.cos(heading), place[Y] + metres * Math.sin(heading)];
    this.line([place, tip], { stroke: colour, width: 2 });
  }

  /** Keep labels off the square of half-side `radius` pixels around `place`. */
  reserve(place, radius) {
    const [x, y] = this.pixel(place);
    this.labels.push({ left: x - radius, top: y - radius, width: 2 * radius, height: 2 * radius });
  }

  /** Write `text` beside `place`, on the side where it covers least. */
  label(place, radius, text, colour) {
    const [x, y] = this.pixel(place);
    if (x < 0 || x > this.width || y < 0 || y > this.height) return;
    const width = this.pen.measureText(text).width;
    const height = 13;
    const gap = radius + 3;
    const boxes = [
      [x - width / 2, y - gap - height], [x - width / 2, y + gap],
      [x + gap, y - height / 2], [x - gap - width, y - height / 2],
      [x + gap, y - gap - height], [x - gap - width, y - gap - height],
      [x + gap, y + gap], [x - gap - width, y + gap],
    ].map(([left, top]) => (
      { left: Math.max(Math.min(left, this.width - width - 2), 2), top, width, height }));
    const covered = boxes.map((box) =>
      this.labels.reduce((sum, other) => sum + overlap(box, other), 0));
    const box = boxes[covered.indexOf(Math.min(...covered))];
    this.labels.push(box);
    this.pen.setLineDash([]);
    this.pen.lineWidth = 3;
    this.pen.strokeStyle = "white";
    this.pen.strokeText(text, box.left, box.top + 10);
    this.pen.fillStyle = colour;
    this.pen.fillText(text, box.left, box.top + 10);
  }

  /** Grid lines at round coordinates, with their values. */
  grid(title) {
    const { pen, width, height, scale, middle } = this;
    const least = 60 / scale;
    const decade = 10 ** Math.floor(Math.log10(least));
    const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= least);
    const marks = (centre, pixels) => {
      const first = Math.ceil((centre - pixels / 2 / scale) / step);
      const count = Math.floor(pixels / scale / step) + 1;
      return Array.from({ length: count }, (_, k) => Number(((first + k) * step).toFixed(3)));
    };
    for (const value of marks(middle[0], width)) {
      const x = width / 2 + scale * (value - middle[0]);
      pen.fillStyle = COLOURS.grid;
      pen.fillRect(x, 0, 1, height);
      pen.fillStyle = COLOURS.slot;
      pen.fillText(value, x + 3, height - 4);
    }
    for (const value of marks(middle[1], height)) {
      const y = height / 2 - scale * (value - middle[1]);
      pen.fillStyle = this.up === Z && value === 0 ? COLOURS.wall : COLOURS.grid;
      pen.fillRect(0, y, width, 1);
      pen.fillStyle = COLOURS.slot;
      if (y > 32 && y < height - 16) pen.fillText(value, 3, y - 3);
    }
    pen.fillText(title, 3, 13);
  }
}

function overlap(a, b) {
  const across = Math.min(a.left + a.width, b.left + b.width) - Math.max(a.left, b.left);
  const down = Math.min(a.top + a.height, b.top + b.height) - Math.max(a.top, b.top);
  return Math.max(across, 0) * Math.max(down, 0);
}

// Drawing

function drawSurroundings(view, scene) {
  for (const obstacle of scene.unmapped) {
    const style = { fill: COLOURS.unmapped };
    if (obstacle.points) view.line(obstacle.points, style);
    else view.circle(obstacle.centre, Math.max(obstacle.radius * view.scale, 3), style);
  }
  view.squares(scene.walls.points, 0.05, COLOURS.wall);
  view.line(scene.walls.fence, { stroke: COLOURS.wall, width: 2 });
  view.squares(scene.seen, 0.06, COLOURS.seen);
  for (const person of scene.people) {
    view.circle(person, Math.max(data.personRadius * view.scale, 3), { fill: COLOURS.person });
  }
}

function drawGoal(view, { goal, route }) {
  view.line(route, { stroke: COLOURS.route, width: 2, dash: [6, 4] });
  if (!goal.length) return;
  view.circle(goal, 7, { stroke: COLOURS.goal, width: 2 });
  view.pointer(goal, goal[3], 18, COLOURS.goal);
}

const sizeOf = (view, robot) => Math.max(radii[robot] * view.scale, 3);

function colourOf(scene, robot) {
  if (scene.letGo.has(robot)) return COLOURS.letGo;
  return scene.troubles.has(robot) ? COLOURS.fault : COLOURS.robot;
}

function drawFleet(view, scene) {
  const { robots, letGo } = scene;
  for (const link of scene.links) {
    if (link.every((robot) => robots[robot] && !letGo.has(robot))) {
      view.line(link.map((robot) => robots[robot]), { stroke: COLOURS.link });
    }
  }
  robots.forEach((place, robot) => {
    const trail = scene.past.map((earlier) => earlier[robot]).filter(Boolean);
    view.line([...trail, place], { stroke: `${colourOf(scene, robot)}55`, width: 1.5 });
    if (scene.slots[robot] && !letGo.has(robot)) {
      view.circle(scene.slots[robot], sizeOf(view, robot) + 2, { stroke: COLOURS.slot });
    }
  });
  robots.forEach((place, robot) => {
    const size = sizeOf(view, robot);
    const colour = colourOf(scene, robot);
    const truth = scene.truths[robot];
    if (truth && Math.hypot(...truth.map((value, axis) => value - place[axis])) > NOTABLE_ERROR) {
      view.circle(truth, size, { stroke: colour, width: 1.5, dash: [3, 2] });
    }
    view.circle(place, size, { fill: colour });
    if (scene.troubles.has(robot)) view.circle(place, size + 5, { stroke: colour, width: 2 });
    if (view.up === Y && robot in scene.headings) {
      view.pointer(place, scene.headings[robot], size + 4, COLOURS.ink);
    }
    view.reserve(place, size);
  });
  for (const place of scene.leader) view.circle(place, sizeOf(view, 0), { fill: COLOURS.ink });
}

/** Robots in trouble or let go are named even while names are off. */
function drawLabels(view, scene) {
  scene.robots.forEach((place, robot) => {
    const isLetGo = scene.letGo.has(robot);
    const isMarked = isLetGo || scene.troubles.has(robot);
    if (!isMarked && !element("names").checked) return;
    let text = names[robot];
    if (isLetGo) text += " (let go)";
    if (dimensions === 3 && view.up === Y) text += ` ↑${Math.round(10 * place[Z]) / 10} m`;
    const colour = isMarked && !isLetGo ? COLOURS.fault : COLOURS.ink;
    view.label(place, sizeOf(view, robot) + 2, text, colour);
  });
  for (const place of scene.leader) view.label(place, sizeOf(view, 0), "leader", COLOURS.ink);
}

function listItem(text, className = "") {
  const item = document.createElement("li");
  item.textContent = text;
  item.className = className;
  return item;
}

function describe(scene) {
  const command = scene.command ? ` Last command: ${scene.command}` : "";
  element("state").textContent = `Phase: ${scene.phase}.${command}`;
  const letGo = [...scene.letGo].filter((robot) => robot < names.length);
  element("troubles").replaceChildren(
    ...[...scene.troubles.values()].map((text) => listItem(text, "fault")),
    ...letGo.map((robot) => listItem(`${names[robot]} is let go`)));
}

/** The legend has only what this run shows at some time. */
function fillLegend() {
  const inFrames = (key) => frames.some((frame) => key in frame);
  const inTimeline = (name) => valuesOf(name).some((value) => value.length);
  const entries = [
    ["●", "robot", "robot, as estimated", true],
    ["◌", "robot", "true position, if 5 cm off", inFrames("true_positions")],
    ["○", "slot", "slot", inFrames("slots")],
    ["◉", "fault", "in trouble", inTimeline("troubles") || inTimeline("missing")],
    ["●", "letGo", "let go", inTimeline("let_go")],
    ["●", "ink", "leader", inFrames("leader")],
    ["○", "goal", "goal", inTimeline("goal")],
    ["╌", "route", "route of the middle robot", inTimeline("route")],
    ["■", "wall", "known wall", timelines.walls.length],
    ["▪", "seen", "seen by lidars", inTimeline("seen")],
    ["■", "unmapped", "unmapped obstacle", inTimeline("true_obstacles")],
    ["●", "person", "person", inFrames("people")],
  ];
  for (const [symbol, colour, text] of entries.filter((entry) => entry[3])) {
    const mark = document.createElement("span");
    mark.textContent = symbol;
    mark.style.color = COLOURS[colour];
    const item = listItem(text);
    item.prepend(mark);
    element("legend").append(item);
  }
}

// The player

const above = new View(element("from-above"), Y, dimensions === 3 ? 0.45 : 0.7);
const side = dimensions === 3 ? new View(element("from-the-side"), Z, 0.25) : null;
let time = start;
let request = null; // for the next animation frame, while the replay plays

function draw() {
  const scene = sceneAt(time);
  const members = scene.robots.filter((_, robot) => !scene.letGo.has(robot));
  const follows = element("follow").checked && members.length;
  const bounds = follows ? boundsOf(members.concat(scene.leader), 1) : wholeRun;
  above.begin(bounds);
  above.grid("From above: x and y, in m");
  drawSurroundings(above, scene);
  drawGoal(above, scene);
  drawFleet(above, scene);
  drawLabels(above, scene);
  if (side) {
    side.begin(bounds);
    side.grid("From the side: x and height, in m");
    drawFleet(side, scene);
    drawLabels(side, scene);
  }
  describe(scene);
  element("scrubber").value = time;
  element("clock").textContent = `${time.toFixed(1)} s`;
}

function pause() {
  cancelAnimationFrame(request);
  request = null;
  element("play").textContent = "Play";
}

function play() {
  if (time >= end) time = start;
  element("play").textContent = "Pause";
  let previous = null;
  const advance = (now) => {
    // A hidden tab gets no frames, and must not skip ahead when it is shown again.
    const elapsed = Math.min((now - (previous ?? now)) / 1000, 1);
    previous = now;
    time = Math.min(time + elapsed * Number(element("speed").value), end);
    draw();
    if (time < end) request = requestAnimationFrame(advance);
    else pause();
  };
  request = requestAnimationFrame(advance);
}

element("from-the-side").hidden = !side;
element("names").checked = names.length <= MOST_NAMED;
element("scrubber").min = start;
element("scrubber").max = end;
element("play").addEventListener("click", () => (request === null ? play() : pause()));
element("scrubber").addEventListener("input", (event) => {
  time = Number(event.target.value);
  draw();
});
element("names").addEventListener("change", draw);
element("follow").addEventListener("change", draw);
window.addEventListener("resize", draw);
fillLegend();
draw();
