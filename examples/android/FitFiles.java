import java.awt.image.BufferedImage;
import java.io.BufferedOutputStream;
import java.io.DataOutputStream;
import java.io.File;
import java.io.IOException;
import java.util.Locale;
import java.util.Scanner;
import javax.imageio.ImageIO;

/**
 * Runs PhotoFitter on a desktop, so that its pixels can be compared with training's. An app does
 * not need this file.
 *
 * <p>Each line of the input is "WIDTH HEIGHT CHANNELS RESIZE ORIENTATION PATH". The output is each
 * photo's values, as big-endian float32.
 */
public final class FitFiles {
    public static void main(String[] arguments) throws IOException {
        try (Scanner lines = new Scanner(System.in);
                DataOutputStream out = new DataOutputStream(new BufferedOutputStream(System.out))) {
            while (lines.hasNextLine()) {
                String[] words = lines.nextLine().split(" ", 6);
                PhotoFitter fitter = new PhotoFitter(
                        Integer.parseInt(words[0]),
                        Integer.parseInt(words[1]),
                        PhotoFitter.Resize.valueOf(words[3].toUpperCase(Locale.ROOT)));
                BufferedImage photo = ImageIO.read(new File(words[5]));
                int[] fitted = fitter.fit(photo.getWidth(), photo.getHeight(), Integer.parseInt(words[4]),
                        (argb, x, y, w, h) -> photo.getRGB(x, y, w, h, argb, 0, w));
                for (float[][] row : fitter.images(fitted, Integer.parseInt(words[2]))[0]) {
                    for (float[] pixel : row) {
                        for (float value : pixel) {
                            out.writeFloat(value);
                        }
                    }
                }
            }
        }
    }
}
