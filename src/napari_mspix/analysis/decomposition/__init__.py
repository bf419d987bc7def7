"""Components and segments of the peak table."""
