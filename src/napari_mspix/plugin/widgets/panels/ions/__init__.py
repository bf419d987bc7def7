"""The third step: the table of ions, and what names them."""
