"""What the formats share. `reading` and `writing` are the ways in and out."""
