"""Reading timm's weights, putting them into a network, and the linear probe."""
