"""What every stage shares: errors, caches and terminal output."""
