"""Which formulas an image's ions have, with a false discovery rate."""
