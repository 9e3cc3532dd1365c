"""What every stage shares: errors, arrays, derivatives on the host, caches and terminal output."""
