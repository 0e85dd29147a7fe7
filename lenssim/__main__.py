"""`python -m lenssim`."""

from lenssim.cli.app import main

main()
