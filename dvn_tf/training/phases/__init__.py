"""The kinds of phase. Each carries itself out, and a run only executes them in order."""
