"""Reading timm's weights, and putting them into a network."""
