// A photo to a model's pixels, with the arithmetic of Pillow's bilinear filter, as in training.
// A canvas only copies pixels here. Browsers differ in how they shrink, and some do not smooth.

const BITS = 22; // Weights are fixed-point numbers, with this many bits after the point.
const HALF = 1 << (BITS - 1);
const BAND_PIXELS = 1 << 20; // A photo is read in bands, since phones limit a canvas's area.
const WHITE = 255;

/**
 * Fits an ImageBitmap to a task's `input` in model.json. Returns an ImageData.
 */
export function fit(photo, input) {
  const { size: [width, height], box } = placement(photo, input);
  const across = filters(photo.width, box.left, box.right, width);
  const down = filters(photo.height, box.top, box.bottom, height);

  const narrow = new Uint8Array(4 * width * photo.height);
  for (const [y, row] of rows(photo, input.background ?? WHITE)) {
    for (let x = 0; x < width; x++) blend(across[x], row, 0, 4, narrow, 4 * (y * width + x));
  }

  const fitted = new ImageData(input.width, input.height);
  const left = roundToEven((input.width - width) / 2);
  const top = roundToEven((input.height - height) / 2);
  for (let y = 0; y < height; y++) {
    for (let x = 0; x < width; x++) {
      blend(down[y], narrow, 4 * x, 4 * width, fitted.data, 4 * ((top + y) * input.width + left + x));
    }
  }
  for (let at = 0; at < fitted.data.length; at += 4) {
    if (input.channels === 1) fitted.data.fill(grey(fitted.data, at), at, at + 3);
    fitted.data[at + 3] = 255;
  }
  return fitted;
}

/** The values [height, width, channels] of fitted pixels, from 0 to 255. */
export function values({ data, width, height }, channels) {
  const floats = new Float32Array(width * height * channels);
  for (let pixel = 0; pixel < width * height; pixel++) {
    for (let c = 0; c < channels; c++) floats[pixel * channels + c] = data[4 * pixel + c];
  }
  return floats;
}

/** The size that a photo is resized to, and the box of it that is used. */
function placement({ width, height }, input) {
  const size = [input.width, input.height];
  const whole = { left: 0, top: 0, right: width, bottom: height };
  if (input.resize === "stretch") return { size, box: whole };
  if (input.resize === "pad") {
    const scale = Math.min(input.width / width, input.height / height);
    return { size: [width, height].map((side) => Math.max(1, roundToEven(side * scale))), box: whole };
  }
  if (input.resize !== "crop") throw new Error(`resize must be stretch, crop or pad; got ${input.resize}`);
  const ratio = input.width / input.height;
  const [wide, high] = [Math.min(width, ratio * height), Math.min(height, width / ratio)];
  const [left, top] = [(width - wide) / 2, (height - high) / 2];
  return { size, box: { left, top, right: left + wide, bottom: top + high } };
}

/**
 * For each of `count` new pixels between `from` and `to`: its first old pixel, and the weights.
 * The triangle widens as the photo shrinks, so that every old pixel counts.
 */
function filters(length, from, to, count) {
  const start = Math.fround(from); // Pillow holds the box in float32.
  const scale = Math.fround(Math.fround(to) - start) / count;
  const radius = Math.max(scale, 1);
  return Array.from({ length: count }, (_, index) => {
    const centre = start + (index + 0.5) * scale;
    const first = Math.max(0, Math.trunc(centre - radius + 0.5));
    const end = Math.min(length, Math.trunc(centre + radius + 0.5));
    const heights = Array.from({ length: end - first }, (_, step) =>
      Math.max(0, 1 - Math.abs(first + step + 0.5 - centre) / radius));
    const total = heights.reduce((sum, height) => sum + height);
    return { first, weights: Int32Array.from(heights, (height) => Math.round(height / total * 2 ** BITS)) };
  });
}

/** Writes one new pixel, from the line of old ones that starts at `origin` and has this stride. */
function blend({ first, weights }, source, origin, stride, target, place) {
  let red = HALF, green = HALF, blue = HALF;
  for (let step = 0, at = origin + first * stride; step < weights.length; step++, at += stride) {
    red += source[at] * weights[step];
    green += source[at + 1] * weights[step];
    blue += source[at + 2] * weights[step];
  }
  target[place] = red >> BITS;
  target[place + 1] = green >> BITS;
  target[place + 2] = blue >> BITS;
}

/** Yields each row's number and RGBA bytes, with a grey level behind transparent pixels. */
function* rows(photo, background) {
  const { width, height } = photo;
  const band = Math.min(height, Math.ceil(BAND_PIXELS / width));
  const context = new OffscreenCanvas(width, band).getContext("2d", { willReadFrequently: true });
  context.fillStyle = `rgb(${background} ${background} ${background})`;
  for (let top = 0; top < height; top += band) {
    context.fillRect(0, 0, width, band);
    context.drawImage(photo, 0, -top);
    const { data } = context.getImageData(0, 0, width, band);
    for (let y = 0; y < Math.min(band, height - top); y++) {
      yield [top + y, data.subarray(4 * width * y, 4 * width * (y + 1))];
    }
  }
}

/** ITU-R 601 luma, in Pillow's fixed-point form. */
function grey(rgba, at) {
  return (19595 * rgba[at] + 38470 * rgba[at + 1] + 7471 * rgba[at + 2] + 0x8000) >> 16;
}

/** Rounds as Python does: a half goes to the even neighbour. */
function roundToEven(value) {
  return value % 1 === 0.5 ? 2 * Math.round(value / 2) : Math.round(value);
}
