"""File formats, as plain arrays and dictionaries."""
