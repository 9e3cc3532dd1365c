"""What is solved: parameters, terms and boundary data, and their checked weak form."""
