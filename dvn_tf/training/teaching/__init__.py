"""Learning from unlabelled photos, which a head on a large, frozen network labels."""
