"""`python -m mpsepi`."""

from mpsepi.cli.app import main

raise SystemExit(main())
