"""The fourth step: drawn, imported and computed ROIs."""
