"""Steps, which turn an image into an image: a file for each. `model/data/step.py` has the rules."""
