"""Run folders, format versions and safe writes. Nothing here loads TensorFlow."""
