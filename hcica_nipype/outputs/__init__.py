"""File names, derivatives, the stored fit and provenance. Internal."""
