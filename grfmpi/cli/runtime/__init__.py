"""Running a command: checks, signals, checkpoints and the terminal."""
