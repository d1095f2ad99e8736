// The scans and the lines' pictures. They stay text in the file until they are wanted.

import { frameOf, heightOf, outlineOf, shifted } from "./bands.js";
import { make } from "./elements.js";
import { isAsFound } from "./work.js";

const KEPT_SHEETS = 120; // Enough for one screenful of lines, each from another page.
const TALLEST_PICTURE = 80;
const parsedPictures = new Map();
const cutPictures = new WeakMap();
let decodedScan = {};

function picturesOf(sheet) {
  if (!parsedPictures.has(sheet)) parsedPictures.set(sheet, JSON.parse(sheet.pictures.textContent));
  if (parsedPictures.size > KEPT_SHEETS) parsedPictures.delete(parsedPictures.keys().next().value);
  return parsedPictures.get(sheet);
}

export const scanOf = (page) => JSON.parse(page.pictures.nextElementSibling.textContent);

// Its size, image and characters' boxes. A line that was drawn or resized has them only later.
export const drawingOf = (line) => (isAsFound(line) && picturesOf(line.sheet)[line.item.number]) || cutPictures.get(line.band);

export async function awaitedDrawingOf(line) {
  const { sheet, band } = line;
  if (drawingOf(line)) return drawingOf(line);
  if (decodedScan.sheet !== sheet) {
    const image = make("img", { src: scanOf(sheet) });
    const loaded = new Promise((resolve) => (image.onload = image.onerror = () => resolve(image)));
    decodedScan = { sheet, loaded };
  }
  cutPictures.set(band, straightened(await decodedScan.loaded, sheet.size, band));
  return cutPictures.get(band);
}

// As `cut_strip` of line_finder/lines.py: each piece of the baseline is sheared until it is level.
function straightened(scan, pageSize, band) {
  const frame = frameOf(band);
  const scale = Math.min(1, TALLEST_PICTURE / heightOf(band));
  const [width, height] = [frame.length, heightOf(band)].map((side) => Math.max(1, Math.round(scale * side)));
  const context = make("canvas", { width, height }).getContext("2d");
  Object.assign(context, { fillStyle: "#fff", imageSmoothingQuality: "high" });
  context.fillRect(0, 0, width, height);
  const upper = outlineOf(band).slice(0, band.baseline.length);
  const run = width / (upper.length - 1);
  upper.slice(1).forEach((end, at) => {
    const across = shifted([0, 0], shifted(end, upper[at], -1), 1 / run);
    const down = shifted([0, 0], frame.down, heightOf(band) / height);
    context.save();
    context.clip(new Path2D(`M${Math.floor(at * run)} 0h${Math.ceil(run) + 1}v${height}H${Math.floor(at * run)}z`));
    context.setTransform(new DOMMatrix([...across, ...down, ...shifted(upper[at], across, -at * run)]).inverse());
    context.drawImage(scan, 0, 0, ...pageSize);
    context.restore();
  });
  return { size: [width, height], boxes: [], image: context.canvas.toDataURL("image/jpeg", 0.9) };
}
