"""Pages of tables and plots, from a run's files. Nothing here loads TensorFlow."""
