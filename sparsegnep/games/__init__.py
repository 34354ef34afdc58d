"""What a game is: its callbacks, constraints and standard form. Private."""
