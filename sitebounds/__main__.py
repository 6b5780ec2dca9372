"""`python -m sitebounds`."""

from planner.cli.main import main

main()
