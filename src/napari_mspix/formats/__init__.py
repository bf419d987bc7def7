"""File formats. `table` lists them; `reading` and `writing` are the ways in and out."""
