"""From one iterate to the next: directions and step lengths."""
