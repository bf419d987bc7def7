"""From standards to amounts."""
