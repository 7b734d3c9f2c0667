import { load } from "./classifier.js";

const [photo, least, status, result, canvas, table] = [
  "#photo", "#least", "#status", "#result", "canvas", "tbody",
].map((query) => document.querySelector(query));
let answers = [];

function show() {
  table.replaceChildren();
  for (const { task, label, confidence } of answers) {
    const row = table.insertRow();
    const answer = 100 * confidence >= least.value ? label : "I don't know";
    for (const text of [task, answer, `${(100 * confidence).toFixed(1)}%`]) {
      row.insertCell().textContent = text;
    }
  }
}

async function answer(classify, file) {
  const start = performance.now();
  try {
    answers = await classify(file, canvas);
    status.textContent = `${file.name} took ${Math.round(performance.now() - start)} ms.`;
  } catch (error) {
    answers = [];
    status.textContent = `Cannot read ${file.name}: ${error.message}`;
  }
  result.hidden = !answers.length;
  show();
}

status.textContent = "Loading the model.";
try {
  const classify = await load("model");
  photo.onchange = () => photo.files.length && answer(classify, photo.files[0]);
  least.oninput = show;
  photo.disabled = false;
  status.textContent = "Choose a photo.";
} catch (error) {
  status.textContent = `Cannot load the model: ${error.message}. In this folder, run: ` +
    "dvn export MODEL --format=onnx --together --out=model";
}
