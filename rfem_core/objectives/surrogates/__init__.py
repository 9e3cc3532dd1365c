"""Problems with a finite energy that stand in for the user's while its mesh is chosen."""
