"""From a Model's formulas to functions that evaluate them and their derivatives."""
