"""An image file to pixels, for training and serving alike. Nothing here loads TensorFlow."""
