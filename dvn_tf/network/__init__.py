"""The network: its layers, its training step, growth, extraction and files."""
