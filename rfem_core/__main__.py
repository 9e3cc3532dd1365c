"""`python -m rfem_core` is the `rfem` command."""

from rfem_core.cli.main import main

main()
