"""Problem in, Problem out, each with a map back."""
