"""Linear systems as matrices. Nothing here knows of a scenario."""
