"""What users state: parameters, terms, outputs and the `Problem` that holds them."""
