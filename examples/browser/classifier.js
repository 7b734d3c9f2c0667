// Runs the folder that `dvn export MODEL --format=onnx --together` writes.
import * as ort from "./node_modules/onnxruntime-web/dist/ort.wasm.min.mjs";

async function fetched(url) {
  const response = await fetch(url);
  if (!response.ok) throw new Error(`${url} gives status ${response.status}`);
  return response;
}

/** Resolves to `classify(file, canvas)`, which gives a {task, label, confidence} for each task. */
export async function load(folder) {
  const model = await (await fetched(`${folder}/all.onnx`)).arrayBuffer();
  const session = await ort.InferenceSession.create(model);
  const [, height, width, channels] = session.inputMetadata[0].shape;
  const labels = new Map();
  for (const task of session.outputNames) {
    const list = await fetched(`${folder}/${encodeURIComponent(task)}/labels.txt`);
    labels.set(task, (await list.text()).split("\n"));
  }

  return async (file, canvas) => {
    const photo = await createImageBitmap(file); // upright, by its EXIF orientation
    Object.assign(canvas, { width, height });
    const pixels = fitted(photo, canvas, channels);
    const images = new ort.Tensor("float32", pixels, [1, height, width, channels]);
    const outputs = await session.run({ images });
    return session.outputNames.map((task) => {
      const probabilities = outputs[task].data;
      const confidence = Math.max(...probabilities);
      return { task, label: labels.get(task)[probabilities.indexOf(confidence)], confidence };
    });
  };
}

/** As in training: the middle of the photo, on white, resized, from 0 to 255. */
function fitted(photo, canvas, channels) {
  const { width, height } = canvas;
  const context = canvas.getContext("2d", { willReadFrequently: true });
  const zoom = Math.max(width / photo.width, height / photo.height);
  const [wide, high] = [photo.width * zoom, photo.height * zoom];
  Object.assign(context, { fillStyle: "white", imageSmoothingQuality: "high" });
  context.fillRect(0, 0, width, height);
  context.drawImage(photo, (width - wide) / 2, (height - high) / 2, wide, high);

  const rgba = context.getImageData(0, 0, width, height).data;
  const pixels = new Float32Array(width * height * channels);
  for (let at = 0; at < width * height; at++) {
    const [r, g, b] = rgba.subarray(4 * at, 4 * at + 3);
    const values = channels === 1 ? [Math.round(0.299 * r + 0.587 * g + 0.114 * b)] : [r, g, b];
    pixels.set(values, at * channels);
  }
  return pixels;
}
