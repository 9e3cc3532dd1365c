"""Hands a reduced model over to other programs, as C or as an FMU."""
