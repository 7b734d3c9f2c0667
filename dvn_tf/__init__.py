"""Deep virtual networks."""
