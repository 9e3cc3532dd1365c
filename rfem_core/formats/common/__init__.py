"""What the readers and writers of mesh files share."""
