"""Abaqus input files, which CalculiX reads too."""
