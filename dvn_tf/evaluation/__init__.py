"""Which images may be scored, and how: metrics, cross-validation and calibration."""
