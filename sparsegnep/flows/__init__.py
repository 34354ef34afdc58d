"""Games whose variables are flows: recognising them, pricing them, and holding most fixed."""
