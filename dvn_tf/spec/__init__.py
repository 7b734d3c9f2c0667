"""Tasks, layouts, backbones and phases, as plain descriptions. Nothing here loads TensorFlow."""
