// Runs the model in this folder on ONNX Runtime Web. A page of your own can import it too.
import { fit, values } from "./pixels.js";

const REMEDY = "Copy the whole folder, or write it again with: dvn export MODEL --format=web --out=DIR";
const FULL_16_BITS = 65535;
const LABEL_THRESHOLD = 0.5;
// For each activation of a head: the column that holds its answer, and that answer from its outputs.
const ANSWERS = {
  softmax: (names, values) => ["label", names[values.indexOf(values.reduce((a, b) => Math.max(a, b)))]],
  sigmoid: (names, values) => ["labels", names.filter((_, index) => values[index] > LABEL_THRESHOLD)],
  linear: (names, values) => ["value", names.length > 1 ? [...values] : values[0]],
};

/**
 * Resolves to `{tasks, classify}`. `classify` takes a File or Blob, a playing video, a canvas or an
 * ImageBitmap. It resolves to a row for each task, with the columns of `dvn predict`, such as
 * `{task: "pets", label: "cat", probabilities: Map {"cat" => 0.9, "dog" => 0.1}, unknown: 0, pixels: ImageData}`.
 */
export async function load() {
  const [ort, wasm, description, model] = await Promise.all([
    needed("inference engine", "onnxruntime.js", (url) => import(url)),
    needed("inference engine", "onnxruntime.wasm", async (url) => (await fetched(url)).arrayBuffer()),
    needed("model's description", "model.json", async (url) => (await fetched(url)).json()),
    needed("model", "all.onnx", async (url) => (await fetched(url)).arrayBuffer()),
  ]);
  if (adler32(new Uint8Array(model)) !== description.adler32) {
    throw new Error(`all.onnx is not the model that model.json describes. ${REMEDY}`);
  }
  // More threads would need HTTP headers that most static hosts do not send.
  Object.assign(ort.env.wasm, { wasmBinary: wasm, numThreads: 1 });
  const session = await needed("model", "all.onnx", () => ort.InferenceSession.create(model));
  const { tasks } = description;

  async function classify(source) {
    const passes = new Map(); // Tasks that take the same pixels share one pass.
    const rows = [];
    for (const task of tasks) {
      const key = JSON.stringify(task.input);
      if (!passes.has(key)) passes.set(key, await run(source, task.input));
      const { pixels, outputs } = passes.get(key);
      rows.push({ ...answer(task, outputs), pixels });
    }
    return rows;
  }

  async function run(source, input) {
    const photo = await decoded(source, input);
    const pixels = fit(photo, input);
    photo.close();
    const shape = [1, input.height, input.width, input.channels];
    const images = new ort.Tensor("float32", values(pixels, input.channels), shape);
    return { pixels, outputs: await session.run({ images }) };
  }

  let last = Promise.resolve(); // The engine takes one call at a time.
  return { tasks, classify: (source) => (last = last.catch(() => {}).then(() => classify(source))) };
}

function answer(task, outputs) {
  const values = outputs[task.name].data;
  const unknown = task.detects_unknown ? unknownOf(task, outputs) : 0;
  const [column, found] = ANSWERS[task.activation](task.classes, values);
  const row = { task: task.name, [column]: unknown > task.max_unknown ? null : found, unknown };
  if (task.output_name === "probabilities") {
    row.probabilities = new Map(task.classes.map((name, index) => [name, values[index]]));
  }
  return row;
}

/** The probability that the photo is unrelated to the task. Classes sum to 1 less this. */
function unknownOf(task, outputs) {
  if (task.activation !== "softmax") return outputs[`${task.name}_unknown`]?.data[0] ?? 0;
  return Math.max(0, 1 - outputs[task.name].data.reduce((sum, value) => sum + value));
}

/** The picture, upright by its EXIF orientation. */
async function decoded(source, input) {
  if (source instanceof Blob && (input.white ?? FULL_16_BITS) !== FULL_16_BITS && await isDeepPng(source)) {
    throw new Error(`it has 16 bits, and a browser cannot scale those to the task's range of 0 to ${input.white}. ` +
      "Save it with 8 bits, or use dvn predict");
  }
  try {
    return await createImageBitmap(source, { colorSpaceConversion: input.color_profiles ? "default" : "none" });
  } catch (cause) {
    throw new Error("it is damaged, or in a format that this browser cannot read. JPEG, PNG and WebP work", { cause });
  }
}

async function isDeepPng(file) {
  const header = new Uint8Array(await file.slice(0, 25).arrayBuffer());
  return String.fromCharCode(...header.subarray(1, 4)) === "PNG" && header[24] === 16;
}

function adler32(bytes) {
  let low = 1, high = 0;
  for (let at = 0; at < bytes.length; at++) {
    low = (low + bytes[at]) % 65521;
    high = (high + low) % 65521;
  }
  return high * 65536 + low;
}

async function needed(what, name, read) {
  try {
    return await read(new URL(name, import.meta.url).href);
  } catch (cause) {
    throw new Error(`Cannot load the ${what}, ${name} (${cause.message ?? cause}). ${REMEDY}`, { cause });
  }
}

async function fetched(url) {
  // A cached model beside newer class names would give wrong answers.
  const response = await fetch(url, { cache: "no-cache" });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response;
}
