"""What the default method does when its steps make no progress."""
