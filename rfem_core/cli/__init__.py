"""The `rfem` command: `main` parses the `options`, and `commands` carries them out."""
