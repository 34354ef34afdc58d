"""What surrounds a long solve: signals and checkpoints. Private."""
