"""The first iterate, and the units in which the default method works."""
