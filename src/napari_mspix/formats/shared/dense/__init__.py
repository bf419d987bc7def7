"""What the formats that store every value, zeros included, have in common."""
