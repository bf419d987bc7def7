"""What is made for other programs, and is no mass image: pictures, tables and ROI files."""
