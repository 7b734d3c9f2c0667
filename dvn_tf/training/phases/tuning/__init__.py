"""Fine-tuning of a pretrained trunk. `phase.py` runs the other files."""
