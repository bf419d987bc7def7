"""Lists of ions to look for, from a spreadsheet, a text file or pasted cells."""
