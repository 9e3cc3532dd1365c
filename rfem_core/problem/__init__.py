"""What is solved: parameters, terms and boundary data."""
