"""Speed on a CPU. Removing all of it would change no result beyond rounding."""
