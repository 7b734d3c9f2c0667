// The page: its camera, its photos and its cards. Names are only ever set as `textContent`.
import { load } from "./classifier.js";

const CLASSES_SHOWN = 3;
const PREVIEW_SIDE = 1024;
const CAMERA = { video: { facingMode: "environment", width: { ideal: 640 } } };
const CAMERA_PROBLEMS = {
  NotAllowedError: "Allow this page to use it in the browser's settings, or choose a photo.",
  NotFoundError: "This device has none. Choose a photo instead.",
  NotReadableError: "Another program may be using it.",
};

const $ = (id) => document.getElementById(id);
const copy = (id) => $(id).content.firstElementChild.cloneNode(true);
const percent = (share) => `${(100 * share).toFixed(1)}%`;

let classifier;
let rows = [];
let turn = 0; // Rises with each new source, so that a late answer for an earlier one is dropped.

function say(text, isError = false) {
  $("status").textContent = text;
  $("status").classList.toggle("error", isError);
}

function showCards() {
  $("least-shown").textContent = $("least").value;
  $("tasks").replaceChildren(...classifier.tasks.map((task, index) => card(task, rows[index])));
}

function card(task, row) {
  const article = copy("card");
  article.querySelector("h2").textContent = task.name;
  if (!row) return article;
  const { text, share, isAnswer = false } = headline(task, row);
  article.classList.toggle("answered", isAnswer);
  article.querySelector("strong").textContent = text;
  article.querySelector(".answer span").textContent = share === undefined ? "" : percent(share);
  const likeliest = [...row.probabilities ?? []].sort((a, b) => b[1] - a[1]);
  for (const [name, share] of likeliest.slice(0, Math.max(CLASSES_SHOWN, row.labels?.length ?? 0))) {
    const bar = article.querySelector("ol").appendChild(copy("bar"));
    bar.querySelector(".name").textContent = name;
    bar.querySelector("progress").value = share;
    bar.querySelector(".share").textContent = percent(share);
  }
  return article;
}

function headline(task, row) {
  const isConfident = (name) => 100 * row.probabilities.get(name) >= $("least").valueAsNumber;
  if (row.unknown > task.max_unknown) return { text: "Unrelated photo" };
  if ("value" in row) {
    // Four digits, or all of those before the point.
    const rounded = (value) => Number(value.toPrecision(Math.max(4, Math.abs(value).toFixed(0).length)));
    return { text: [row.value].flat().map(rounded).join(", "), isAnswer: true };
  }
  if ("labels" in row) {
    return { text: row.labels.filter(isConfident).join(", ") || "No label", isAnswer: true };
  }
  if (!isConfident(row.label)) return { text: "I don't know" };
  return { text: row.label, share: row.probabilities.get(row.label), isAnswer: true };
}

function showView(id) {
  for (const view of ["hint", "live", "still"]) $(view).hidden = view !== id;
}

/** Stops the camera and clears the answers. Returns a function that says if the turn still lasts. */
function newTurn() {
  for (const track of $("live").srcObject?.getTracks() ?? []) track.stop();
  $("live").srcObject = null;
  $("camera").textContent = "Start the camera";
  $("input").hidden = true;
  rows = [];
  showCards();
  showView("hint");
  const mine = ++turn;
  return () => turn === mine;
}

async function answer(source, lasts) {
  const start = performance.now();
  const found = await classifier.classify(source);
  if (!lasts()) return;
  rows = found;
  showCards();
  const { pixels } = rows[0];
  Object.assign($("seen"), { width: pixels.width, height: pixels.height }).getContext("2d").putImageData(pixels, 0, 0);
  $("time").textContent = `The answers took ${Math.round(performance.now() - start)} ms.`;
  $("input").hidden = false;
}

async function usePhoto(file) {
  const lasts = newTurn();
  say(`Reading ${file.name}.`);
  try {
    await answer(file, lasts);
    const photo = await createImageBitmap(file);
    if (lasts()) {
      showPhoto(photo);
      say(`These are the answers for ${file.name}.`);
    }
    photo.close();
  } catch (error) {
    if (lasts()) say(`Cannot read ${file.name}: ${error.message}.`, true);
  }
}

function showPhoto(photo) {
  const scale = Math.min(1, PREVIEW_SIDE / Math.max(photo.width, photo.height));
  const [width, height] = [photo.width, photo.height].map((side) => Math.ceil(side * scale));
  Object.assign($("still"), { width, height }).getContext("2d").drawImage(photo, 0, 0, width, height);
  showView("still");
}

async function useCamera() {
  const lasts = newTurn();
  if (!navigator.mediaDevices) {
    say("A browser offers the camera only over HTTPS or on localhost. Choose a photo instead.", true);
    return;
  }
  say("Waiting for the camera.");
  try {
    const stream = await navigator.mediaDevices.getUserMedia(CAMERA);
    const [track] = stream.getVideoTracks();
    if (!lasts()) {
      track.stop();
      return;
    }
    track.onended = stopCamera; // It was unplugged, or the permission was withdrawn.
    $("live").srcObject = stream;
    $("camera").textContent = "Stop the camera";
    showView("live");
    await $("live").play();
    say("The answers follow the camera.");
    while (lasts()) {
      await answer($("live"), lasts);
      await new Promise((resolve) => $("live").requestVideoFrameCallback(resolve));
    }
  } catch (error) {
    if (!lasts()) return;
    newTurn();
    say(`Cannot use the camera. ${CAMERA_PROBLEMS[error.name] ?? error.message}`, true);
  }
}

function stopCamera() {
  newTurn();
  say("The camera is off.");
}

// Without these, the browser would leave the page to show a dropped file.
document.ondragover = (event) => {
  event.preventDefault();
  document.body.classList.add("dragging");
};
document.ondragleave = () => document.body.classList.remove("dragging");
document.ondrop = (event) => {
  event.preventDefault();
  document.body.classList.remove("dragging");
  const [file] = event.dataTransfer.files;
  if (classifier && file) usePhoto(file);
};
$("photo").onchange = () => {
  const [file] = $("photo").files;
  if (file) usePhoto(file);
  $("photo").value = ""; // The same file can then be chosen again.
};
$("camera").onclick = () => ($("live").srcObject ? stopCamera() : useCamera());

say("Loading the model.");
try {
  classifier = await load();
  showCards();
  $("least").oninput = showCards;
  $("camera").disabled = $("photo").disabled = false;
  say("The model is ready.");
} catch (error) {
  say(error.message, true);
}
