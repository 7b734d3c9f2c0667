// Copy this file into your app, and add your own `package` line. It needs nothing of Android's.

/**
 * Turns a photo into a model's pixels, with the arithmetic of Pillow's bilinear filter, as training
 * does. Android's own scaling reads only four pixels for each new one, which changes the answers.
 */
public final class PhotoFitter {
    /** A task's {@code resize}: the whole photo, its middle, or the whole between black bars. */
    public enum Resize { STRETCH, CROP, PAD }

    /** Fills {@code argb}, row by row, with a rectangle of the photo as it is stored. */
    public interface Photo {
        void read(int[] argb, int x, int y, int width, int height);
    }

    private static final int BAND = 64; // Lines are read in bands, so the photo is not copied whole.
    private static final int BITS = 22; // Weights are fixed-point, with this many fractional bits.
    private static final int OPAQUE = 0xFF000000;

    private final int width;
    private final int height;
    private final Resize resize;

    /** Takes the size of the model's input, and the task's way of resizing. */
    public PhotoFitter(int width, int height, Resize resize) {
        this.width = width;
        this.height = height;
        this.resize = resize;
    }

    /**
     * The upright ARGB pixels of the model's input, row by row. Transparency is ignored.
     *
     * @param orientation the photo's EXIF orientation, from 1 to 8; any other value counts as 1
     */
    public int[] fit(int storedWidth, int storedHeight, int orientation, Photo photo) {
        int photoWidth = isSideways(orientation) ? storedHeight : storedWidth;
        int photoHeight = isSideways(orientation) ? storedWidth : storedHeight;
        int wide = width;
        int high = height;
        double usedWidth = photoWidth;
        double usedHeight = photoHeight;
        if (resize == Resize.CROP) {
            double ratio = (double) width / height;
            usedWidth = Math.min(photoWidth, photoHeight * ratio);
            usedHeight = Math.min(photoHeight, photoWidth / ratio);
        } else if (resize == Resize.PAD) {
            double scale = Math.min((double) width / photoWidth, (double) height / photoHeight);
            wide = Math.max(1, (int) Math.rint(photoWidth * scale));
            high = Math.max(1, (int) Math.rint(photoHeight * scale));
        }
        Filter[] across = filters(photoWidth, usedWidth, wide);
        Filter[] down = filters(photoHeight, usedHeight, high);
        int[] narrow = narrowed(photo, photoWidth, photoHeight, orientation, across);

        int left = (int) Math.rint((width - wide) / 2.0);
        int top = (int) Math.rint((height - high) / 2.0);
        int[] fitted = new int[width * height];
        java.util.Arrays.fill(fitted, OPAQUE);
        for (int y = 0; y < high; y++) {
            for (int x = 0; x < wide; x++) {
                fitted[(top + y) * width + left + x] = down[y].blend(narrow, x, wide);
            }
        }
        return fitted;
    }

    /** Fitted pixels as LiteRT takes them: [1][height][width][1 or 3 channels], from 0 to 255. */
    public float[][][][] images(int[] fitted, int channels) {
        float[][][][] images = new float[1][height][width][];
        for (int at = 0; at < fitted.length; at++) {
            int red = fitted[at] >> 16 & 255;
            int green = fitted[at] >> 8 & 255;
            int blue = fitted[at] & 255;
            int grey = (19595 * red + 38470 * green + 7471 * blue + 0x8000) >> 16;
            images[0][at / width][at % width] =
                    channels == 1 ? new float[] {grey} : new float[] {red, green, blue};
        }
        return images;
    }

    private static boolean isSideways(int orientation) {
        return orientation >= 5 && orientation <= 8;
    }

    /** The upright photo, which is {@code wide} by {@code high}, with only its rows resized. */
    private static int[] narrowed(Photo photo, int wide, int high, int orientation, Filter[] across) {
        boolean sideways = isSideways(orientation); // Its rows are then the stored columns.
        boolean backwards = orientation == 2 || orientation == 3 || orientation == 6 || orientation == 7;
        boolean bottomUp = orientation == 3 || orientation == 4 || orientation == 7 || orientation == 8;
        int[] band = new int[BAND * wide];
        int[] narrow = new int[across.length * high];
        for (int first = 0; first < high; first += BAND) {
            int lines = Math.min(BAND, high - first);
            if (sideways) {
                photo.read(band, first, 0, lines, wide);
            } else {
                photo.read(band, 0, first, wide, lines);
            }
            int stride = sideways ? lines : 1;
            for (int line = 0; line < lines; line++) {
                int origin = (sideways ? line : line * wide) + (backwards ? (wide - 1) * stride : 0);
                int y = bottomUp ? high - 1 - first - line : first + line;
                for (int x = 0; x < across.length; x++) {
                    narrow[y * across.length + x] =
                            across[x].blend(band, origin, backwards ? -stride : stride);
                }
            }
        }
        return narrow;
    }

    /** The filters that make {@code count} pixels from the middle {@code used} of a line. */
    private static Filter[] filters(int length, double used, int count) {
        float start = (float) ((length - used) / 2); // Pillow holds both ends in float32.
        float end = (float) ((length - used) / 2 + used);
        double scale = (double) (end - start) / count;
        Filter[] filters = new Filter[count];
        for (int index = 0; index < count; index++) {
            filters[index] = new Filter(start + (index + 0.5) * scale, Math.max(scale, 1), length);
        }
        return filters;
    }

    /** A triangle of weights. It widens as the photo shrinks, so that every old pixel counts. */
    private static final class Filter {
        private final int first;
        private final int[] weights;

        Filter(double centre, double radius, int length) {
            first = Math.max(0, (int) (centre - radius + 0.5));
            double[] heights = new double[Math.min(length, (int) (centre + radius + 0.5)) - first];
            double total = 0;
            for (int step = 0; step < heights.length; step++) {
                heights[step] = Math.max(0, 1 - Math.abs(first + step + 0.5 - centre) / radius);
                total += heights[step];
            }
            weights = new int[heights.length];
            for (int step = 0; step < heights.length; step++) {
                weights[step] = (int) Math.round(heights[step] / total * (1 << BITS));
            }
        }

        /** One new pixel, from the line that starts at {@code origin} and has this stride. */
        int blend(int[] pixels, int origin, int stride) {
            int red = 1 << (BITS - 1);
            int green = red;
            int blue = red;
            for (int step = 0; step < weights.length; step++) {
                int pixel = pixels[origin + (first + step) * stride];
                red += (pixel >> 16 & 255) * weights[step];
                green += (pixel >> 8 & 255) * weights[step];
                blue += (pixel & 255) * weights[step];
            }
            return OPAQUE | (red >> BITS) << 16 | (green >> BITS) << 8 | blue >> BITS;
        }
    }
}
