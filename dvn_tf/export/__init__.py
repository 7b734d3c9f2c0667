"""Writes levels as SavedModel, Keras, LiteRT or ONNX files, and networks as bundles."""
