// A band is a line's shape on its page: a baseline of evenly spaced points in the direction of
// writing, an ascent and a descent. It is `Line` of line_finder/lines.py, and is never changed in place.

import { clamp } from "./elements.js";

export const tenths = (number) => Math.round(10 * number) / 10;
export const shifted = ([x, y], [dx, dy], times) => [x + dx * times, y + dy * times];
export const heightOf = (band) => band.ascent + band.descent;
export const placeOf = ({ baseline, ascent, descent }) => String([baseline[0], baseline.at(-1), ascent, descent]);
export const SMALLEST_BAND = 4;

// A band's own axes: `along` from its start, and `down` from the chord of its baseline.
export function frameOf({ baseline }) {
  const [start, end] = [baseline[0], baseline.at(-1)];
  const length = Math.hypot(end[0] - start[0], end[1] - start[1]);
  const [x, y] = [(end[0] - start[0]) / length, (end[1] - start[1]) / length];
  return {
    length,
    direction: [x, y],
    down: [-y, x],
    fromPage: ([px, py]) => [(px - start[0]) * x + (py - start[1]) * y, (py - start[1]) * x - (px - start[0]) * y],
    toPage: ([along, down]) => [start[0] + along * x - down * y, start[1] + along * y + down * x],
  };
}

export function outlineOf(band) {
  const { down } = frameOf(band);
  const edge = (distance) => band.baseline.map((point) => shifted(point, down, distance));
  return [...edge(-band.ascent), ...edge(band.descent).reverse()];
}

export function centreOf(band) {
  const outline = outlineOf(band);
  return outline.reduce((sum, point) => shifted(sum, point, 1 / outline.length), [0, 0]);
}

export function extentOf(points) {
  const [xs, ys] = [0, 1].map((axis) => points.map((point) => point[axis]));
  return [Math.min(...xs), Math.min(...ys), Math.max(...xs), Math.max(...ys)];
}

// How far down a path runs at some place along it. Beyond its ends it goes straight on.
function levelAt(path, along) {
  const next = path.findIndex((point) => point[0] > along);
  if (next <= 0) return path.at(next)[1];
  const [[x0, y0], [x1, y1]] = [path[next - 1], path[next]];
  return y0 + ((y1 - y0) * (along - x0)) / (x1 - x0);
}

const pathOf = (band, frame) => band.baseline.map(frame.fromPage);

function bandAlong(frame, path, from, to, ascent, descent) {
  const steps = path.length > 2 ? clamp(Math.round((to - from) / (2 * (ascent + descent))), 1, 30) : 1;
  const baseline = Array.from({ length: steps + 1 }, (_, step) => {
    const along = from + ((to - from) * step) / steps;
    return frame.toPage([along, levelAt(path, along)]).map(tenths);
  });
  return { baseline, ascent: tenths(ascent), descent: tenths(descent) };
}

// The straight band that holds some points.
export function bandAround(frame, points) {
  const [left, top, right, bottom] = extentOf(points.map(frame.fromPage));
  const height = Math.max(bottom - top, SMALLEST_BAND);
  const end = Math.max(right, left + SMALLEST_BAND);
  return bandAlong(frame, [[0, top + 0.75 * height]], left, end, 0.75 * height, 0.25 * height);
}

export function stretchOf(band, from, to) {
  const frame = frameOf(band);
  return bandAlong(frame, pathOf(band, frame), from, to, band.ascent, band.descent);
}

function holds(band, point) {
  const frame = frameOf(band);
  const [along, down] = frame.fromPage(point);
  const below = down - levelAt(pathOf(band, frame), along);
  return along > 0 && along < frame.length && below > -band.ascent && below < band.descent;
}

export const overlap = (first, second) => holds(first, centreOf(second)) || holds(second, centreOf(first));

// Where `other` lies as `band` sees it: the gaps between them, which are negative if it comes before.
export function gapsTo(band, other) {
  const frame = frameOf(band);
  const [left, , right] = extentOf(pathOf(other, frame));
  const down = frame.fromPage(centreOf(other))[1] - frame.fromPage(centreOf(band))[1];
  const isLevel = Math.abs(down) < Math.max(heightOf(band), heightOf(other)) / 2;
  const isAhead = left + right > frame.length;
  return { along: Math.max(0, left - frame.length) + Math.min(0, right), down, isLevel, isAhead };
}

// Bands that lie end to end keep their baselines. Any others get one box around both.
export function joinedBand(first, second) {
  const frame = frameOf(frameOf(first).length > frameOf(second).length ? first : second);
  const [before, after] = [first, second].map((band) => pathOf(band, frame)).sort((a, b) => a[0][0] - b[0][0]);
  const [end, start] = [before.at(-1), after[0]];
  const height = Math.max(heightOf(first), heightOf(second));
  const runsOn = [before, after].every((path) => path.at(-1)[0] > path[0][0]) && after.at(-1)[0] > end[0];
  if (!runsOn || end[0] - start[0] > height || Math.abs(end[1] - start[1]) > height / 2) {
    return bandAround(frame, [...outlineOf(first), ...outlineOf(second)]);
  }
  const path = [...before, ...after.filter((point) => point[0] > end[0])];
  const [ascent, descent] = ["ascent", "descent"].map((side) => Math.max(first[side], second[side]));
  return bandAlong(frame, path, path[0][0], path.at(-1)[0], ascent, descent);
}

export function handlesOf(band) {
  const frame = frameOf(band);
  const middle = frame.length / 2;
  const level = levelAt(pathOf(band, frame), middle);
  const waist = (band.descent - band.ascent) / 2;
  return {
    start: frame.toPage([0, waist]),
    end: frame.toPage([frame.length, waist]),
    top: frame.toPage([middle, level - band.ascent]),
    bottom: frame.toPage([middle, level + band.descent]),
  };
}

// With one handle at another point. An end may also go up or down, which slopes the line.
export function resizedBand(band, handle, point) {
  const frame = frameOf(band);
  const path = pathOf(band, frame);
  const [along, down] = frame.fromPage(point);
  if (handle === "top" || handle === "bottom") {
    const below = down - levelAt(path, frame.length / 2);
    const top = handle === "top" ? Math.min(below, band.descent - SMALLEST_BAND) : -band.ascent;
    const bottom = handle === "bottom" ? Math.max(below, SMALLEST_BAND - band.ascent) : band.descent;
    // A baseline must stay within its band.
    const level = top < 0 && bottom > 0 ? 0 : top + 0.75 * (bottom - top);
    const baseline = band.baseline.map((knot) => shifted(knot, frame.down, level).map(tenths));
    return { baseline, ascent: tenths(level - top), descent: tenths(bottom - level) };
  }
  const from = handle === "start" ? Math.min(along, frame.length - SMALLEST_BAND) : 0;
  const to = handle === "end" ? Math.max(along, SMALLEST_BAND) : frame.length;
  const drop = down - (band.descent - band.ascent) / 2 - levelAt(path, along);
  const cut = stretchOf(band, from, to);
  const share = (knot) => Math.abs(knot / (cut.baseline.length - 1) - (handle === "start" ? 1 : 0));
  return { ...cut, baseline: cut.baseline.map((knot, at) => shifted(knot, frame.down, drop * share(at)).map(tenths)) };
}
